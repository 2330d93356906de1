"""Correlation with the true envelope against delay, beside the usual estimators at their best.

A 10 Hz rhythm, modulated below 1 Hz, in white noise of the same RMS, at 250 Hz. Each peer is tried
with many settings, and at each delay the best one counts, even if its own lag is longer.
"""

from collections.abc import Iterator

import numpy as np
from scipy import signal

from benchmarks.figures import Figure, save_curves
from rtmeg.feedback.envelope import envelope_filter
from tests.support.rhythm import correlation, modulated_rhythm

SFREQ, BAND, DELAYS = 250, (8, 12), (0.04, 0.06, 0.08, 0.1, 0.12, 0.16, 0.2, 0.24)


def run() -> Iterator[Figure]:
    samples, truth = modulated_rhythm(600, SFREQ)

    def filtered(order: int, edges: object, kind: str, values: np.ndarray) -> np.ndarray:
        return signal.sosfilt(signal.butter(order, edges, kind, fs=SFREQ, output="sos"), values)

    rectified = [np.abs(filtered(order, BAND, "bandpass", samples)) for order in (1, 2, 3)]
    peers = {
        "Butterworth and rectify": [
            filtered(order, cutoff, "lowpass", values)
            for values in rectified
            for order in (1, 2)
            for cutoff in (1, 2, 3, 5, 8)
        ],
        "windowed FFT": [],
    }
    for n in range(16, 200, 4):
        turn = np.exp(2j * np.pi * np.mean(BAND) * np.arange(n) / SFREQ)
        for taper in (np.hanning(n), np.ones(n)):
            peers["windowed FFT"].append(np.abs(signal.lfilter(taper * turn, 1, samples)))
    curves: dict[str, list[float]] = {name: [] for name in ("rtmeg", *peers)}
    for delay in DELAYS:
        ours = np.abs(signal.lfilter(envelope_filter(BAND, delay, SFREQ)[::-1], 1, samples))
        for name, estimates in {"rtmeg": [ours], **peers}.items():
            curves[name].append(max(correlation(e, truth, round(delay * SFREQ)) for e in estimates))
        for name in peers:
            peer = curves[name][-1]
            yield Figure(
                f"r at {1e3 * delay:.0f} ms", curves["rtmeg"][-1], "", (name, peer), at_least=peer
            )
    save_curves("envelope", [1e3 * d for d in DELAYS], {"": curves}, "delay (ms)", "correlation")
