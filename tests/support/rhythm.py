"""A rhythm whose true envelope is known."""

import numpy as np


def modulated_rhythm(seconds, sfreq, frequency=10.0):
    """Samples of a rhythm modulated below 1 Hz in white noise of the same RMS, and its envelope."""
    rng, times = np.random.default_rng(0), np.arange(round(seconds * sfreq)) / sfreq
    slow = sum(np.sin(2 * np.pi * (f * times + rng.random())) for f in rng.uniform(0.05, 1, 30))
    envelope = np.clip(1 + 0.4 * slow / slow.std(), 0, None)
    rhythm = envelope * np.sin(2 * np.pi * frequency * times)
    return rhythm + rhythm.std() * rng.standard_normal(len(times)), envelope


def correlation(estimate, truth, lag):
    """Of the estimate with the truth `lag` samples earlier, once filters have settled."""
    return np.corrcoef(estimate[500 + lag :], truth[500 : len(truth) - lag])[0, 1]
