"""Finds the patterns that the room leaves on an array beyond the fields that a step models.

The samples are divided into bands, and each band by its own noise floor, so that drift hides
nothing. What stands clear in any band is pooled. Of that, only what is shown not to come from the
head is kept, and only if the model misses a part of it that chance cannot account for.
"""

from itertools import pairwise
from math import sqrt

import numpy as np

from rtmeg.clean.brain import BrainPatterns
from rtmeg.types import Indices, Matrix, Vector

FEWEST_SAMPLES = 256
_NARROWEST = 48  # cosines in a band
_CLEAR, _VERY_CLEAR = 1.5, 5.0  # times what noise alone reaches
_DRIFT = 5.0  # Hz, below which each sensor may wander on its own
_LOWEST_FLOOR = 0.05  # times the nominal noise
_QUIETEST = 0.7  # times the floor of the highest band
_LOUD, _SMOOTH = 100.0, 0.9  # RMS in nominal noise, so 2 pT, and the share of it that is far field


def room_patterns(
    data: Matrix,
    sfreq: float,
    lowpass: float | None,
    model: Matrix,
    far: Matrix,
    brain: BrainPatterns | None,
    noise: Vector,
) -> Matrix:
    """The patterns, (channels, k), the clearest first. Their parts outside `model` are orthonormal.

    `data` (channels, n) and all patterns are in units of the nominal `noise`. `model` and `far`
    are orthonormal bases, of the step's external fields and of uniform fields and gradients.
    """
    cosines = _cosines(data)[:, : round(data.shape[1] * min(1.0, 2 * (lowpass or sfreq) / sfreq))]
    edges = _band_edges(cosines.shape[1])
    floors, waves, sharp = np.empty(cosines.shape[1]), [], []
    lowest = _LOWEST_FLOOR
    for first, last in reversed(list(pairwise(edges))):
        floors[first:last], own, clearness = _stand_out(cosines[:, first:last], lowest)
        # The widest band tells the sensors' noise best. A narrow one may seem to have none.
        lowest = max(_LOWEST_FLOOR, _QUIETEST * floors[-1])
        waves.append(np.pad(own, ((first, cosines.shape[1] - last), (0, 0))))
        sharp.append((clearness > _VERY_CLEAR) & (first * sfreq / (2 * data.shape[1]) >= _DRIFT))
    # The mean counts too: it is the remnant field, with the same gain errors as its changes.
    cosines[:, 0] = data.sum(axis=1) / sqrt(data.shape[1])
    waves.append(np.eye(cosines.shape[1], 1))
    sharp.append(np.zeros(1, bool))
    floors[0] = floors[1]
    white, waveforms = cosines / floors, np.hstack(waves)
    pooled = white @ waveforms
    patterns, strengths, mixes = np.linalg.svd(pooled, full_matrices=False)
    mixes = mixes[strengths > _CLEAR * _reach(pooled)].T

    rms = np.linalg.norm(cosines @ (waveforms @ mixes), axis=0) / sqrt(data.size)
    smooth = np.square(far.T @ patterns[:, : len(rms)]).sum(axis=0) > _SMOOTH
    certain = smooth & (rms > _LOUD)
    found, rest = mixes[:, certain], mixes[:, ~certain]
    if brain and rest.size:
        outside = brain.from_outside(pooled @ rest * noise[:, None])
        found = np.hstack([found, rest @ outside])
        rest = rest @ np.linalg.qr(outside, mode="complete")[0][:, outside.shape[1] :]
        found = np.hstack([found, _ragged(pooled, rest, np.concatenate(sharp), brain, noise)])
    return _unmodelled(white, waveforms @ np.linalg.qr(found)[0], model, edges)


def _cosines(data: Matrix) -> Matrix:
    """The cosine transform, without the offsets and slopes that would leak into every band."""
    from scipy.fft import dct

    place = np.linspace(-1, 1, data.shape[1])
    level = data - data.mean(axis=1, keepdims=True)
    level -= np.outer(level @ place / (place @ place), place)
    level *= np.sin(np.pi / 2 * np.minimum(1, 5 * (1 - np.abs(place)))) ** 2
    return dct(level, norm="ortho", overwrite_x=True)


def _band_edges(count: int) -> list[int]:
    """Octaves, which leave out the mean."""
    edges = [1, _NARROWEST]
    while 3 * edges[-1] < count:
        edges.append(2 * edges[-1])
    return [*edges, count] if count > edges[-1] else [1, count]


def _reach(matrix: Matrix) -> float:
    """The largest singular value of unit noise of this shape."""
    return sqrt(matrix.shape[0]) + sqrt(matrix.shape[1])


def _stand_out(band: Matrix, lowest: float) -> tuple[float, Matrix, Vector]:
    """A band's noise floor, its orthonormal waveforms that stand clear of that, and by how much."""
    power, patterns = np.linalg.eigh(band @ band.T)
    strengths = np.sqrt(np.maximum(power[-min(band.shape) :], 0.0))
    # The median singular value of noise, by Marchenko and Pastur.
    typical = sqrt(max(band.shape) - min(band.shape) / 3)
    floor = max(float(np.median(strengths)) / typical, lowest)
    clearness = strengths / (floor * _reach(band))
    clear = clearness > _CLEAR
    waveforms = band.T @ patterns[:, -len(clear) :][:, clear] / strengths[clear]
    return floor, waveforms, clearness[clear]


def _ragged(
    pooled: Matrix, mixes: Matrix, sharp: Indices, brain: BrainPatterns, noise: Vector
) -> Matrix:
    """The combinations of `mixes` that are strong above drift, and like no field of any source.

    Electronics and vibration make such patterns. One noisy channel is not a pattern.
    """
    shares, turns = np.linalg.eigh(mixes[sharp].T @ mixes[sharp])
    mixes = mixes @ turns[:, shares > 0.5]
    fast = pooled @ mixes
    patterns, strengths, turns = np.linalg.svd(fast, full_matrices=False)
    taken = (strengths > _VERY_CLEAR * _reach(fast)) & (np.square(patterns).max(axis=0) < 0.5)
    return mixes @ turns[taken & brain.ragged(patterns * noise[:, None])].T


def _unmodelled(white: Matrix, waveforms: Matrix, model: Matrix, edges: list[int]) -> Matrix:
    """The mixes of the waveforms' patterns of which the model leaves more than chance would.

    Every waveform correlates a little with the brain's, so chance is measured on the rest of the
    data in the same pattern and bands.
    """
    patterns = white @ waveforms
    left = patterns - model @ (model.T @ patterns)
    directions, strengths, turns = np.linalg.svd(left, full_matrices=False)
    courses = directions.T @ white - directions.T @ patterns @ waveforms.T
    power, expected = np.square(courses), np.ones_like(courses)
    # Drift is steep, so the lowest band is looked at in parts as well.
    for first, last in (*pairwise(edges), (0, _NARROWEST // 4), (0, _NARROWEST // 8)):
        level = power[:, first:last].mean(axis=1, keepdims=True)
        expected[:, first:last] = np.maximum(expected[:, first:last], level)
    chance = (expected * np.square(turns @ waveforms.T)).sum(axis=1)
    clear = strengths > _CLEAR * _reach(left) * np.sqrt(chance)
    return patterns @ turns[clear].T / strengths[clear]
