"""Correlation with the true envelope against delay, beside the usual estimators at their best.

A 10 Hz rhythm, modulated below 1 Hz, in white noise of the same RMS, at 250 Hz. Each peer is tried
with many settings. At each delay the best counts of those that lag no more than that. The best of
all settings, which at short delays reports the past, is given too.
"""

from collections.abc import Iterator

import numpy as np
from scipy import signal

from benchmarks.figures import Figure, save_curves
from rtmeg.analyses.feedback.envelope import envelope_filter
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
    lags = range(0, 130)
    tables = {
        name: np.array(
            [[correlation(estimate, truth, lag) for lag in lags] for estimate in estimates]
        )
        for name, estimates in peers.items()
    }
    curves: dict[str, list[float]] = {name: [] for name in ("rtmeg", *peers)}
    for delay in DELAYS:
        lag, taps = round(delay * SFREQ), envelope_filter(BAND, delay, SFREQ)[::-1]
        ours = correlation(np.abs(signal.lfilter(taps, 1, samples)), truth, lag)
        curves["rtmeg"].append(ours)
        for name, table in tables.items():
            quick = table[table.argmax(axis=1) <= lag + 1, lag]
            curves[name].append(peer := quick.max() if len(quick) else np.nan)
            label = f"r at {1e3 * delay:.0f} ms"
            if len(quick):
                yield Figure(label, ours, "", (name, peer), at_least=peer)
            yield Figure(label, ours, "", (f"{name} at any lag", table[:, lag].max()))
    save_curves(
        "envelope", [1e3 * d for d in DELAYS], {"": curves}, "delay (ms)", "correlation", zero=False
    )
