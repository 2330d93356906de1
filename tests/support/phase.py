"""Rhythms on 1/f noise, their true phase by SciPy, and `[phase]` run over them."""

import numpy as np
from scipy import signal

from rtmeg import Block
from rtmeg.config.model import Config
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator

SFREQ = 200


def rhythm(seconds, sfreq=SFREQ, frequency=10.6, peak=60.0, seed=0):
    """(1, n) volts. The rhythm's density is `peak` times the noise's, over a tenth of its frequency."""
    rng, n = np.random.default_rng(seed), round(seconds * sfreq)
    ratio = np.maximum(np.fft.rfftfreq(n, 1 / sfreq), 0.1) / frequency
    power = 1 / ratio + peak / (1 + (20 * (ratio - 1)) ** 2)
    waves = np.sqrt(power) * (rng.normal(size=len(ratio)) + 1j * rng.normal(size=len(ratio)))
    samples = np.fft.irfft(waves, n)
    return 1e-5 * samples[None] / samples.std()


def analytic(samples, sfreq=SFREQ, band=(8, 13)):
    sections = signal.butter(4, band, "bandpass", fs=sfreq, output="sos")
    return signal.hilbert(signal.sosfiltfilt(sections, samples.ravel()))


def configure(clean=(), outputs=None, **keys):
    usual = {"channels": ["C3"], "target": 180, "lead": 0.01, "interval": 0.5, "hop": 0.02}
    return Config(phase=usual | keys, clean=list(clean), outputs=outputs or {})


def build(sfreq=SFREQ, names=("C3",), **keys):
    config = configure(**keys)
    return config.phase.build(config, SensorArray.create(names, sfreq, "eeg"), Operator())


def follow(samples, sfreq=SFREQ, events=(), **keys):
    return build(sfreq, **keys).process(Block(0, samples, tuple(events)))


def columns(results, topic="phase"):
    rows = [r.values | {"sample": r.sample, "flags": r.flags} for r in results if r.topic == topic]
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def events(results, kind="pulse"):
    return [r for r in results if r.topic == "event" and r.values["kind"] == kind]


def pulses(results, before=np.inf):
    return np.array([r.sample for r in events(results) if r.sample < before], dtype=int)


def errors(true, phases):
    """In degrees."""
    return np.angle(true * np.exp(-1j * phases), deg=True)


def bias(degrees):
    return np.angle(np.exp(1j * np.radians(degrees)).sum(), deg=True)
