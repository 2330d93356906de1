"""Samples made fit for second moments when their noise has none."""

import numpy as np

from rtmeg.types import Matrix

_PASSES = 12
_OUTLYING = 5.0  # times the median size


def _median(values: Matrix, axis: int) -> Matrix:
    """`np.median` of finite values. A vectorised sort is several times faster than its partition."""
    ordered, n = np.sort(values, axis=axis), values.shape[axis]
    return (ordered.take((n - 1) // 2, axis) + ordered.take(n // 2, axis)) / 2


def without_impulses(data: Matrix, signatures: Matrix) -> Matrix:
    """`data` less the impulses of single sensors, whose patterns are the columns of `signatures`.

    An impulse stands out both from its sensor's other samples and from its sample's other sensors.
    """
    norms = np.linalg.norm(signatures, axis=0)
    patterns = (signatures / np.maximum(norms, 1e-9 * norms.max())).T
    overlaps, sizes = patterns @ patterns.T, data.T @ patterns.T
    usual, removed = _median(np.abs(sizes), 0) + 1e-300, np.zeros_like(sizes)
    samples = np.arange(len(sizes))
    for number in range(_PASSES):
        if number == _PASSES // 2:  # the largest impulses no longer inflate it
            usual, samples = _median(np.abs(sizes), 0) + 1e-300, np.arange(len(sizes))
        left = np.abs(sizes[samples])
        sensors, largest = left.argmax(axis=1), left.max(axis=1)
        outlying = largest > _OUTLYING * np.maximum(usual[sensors], _median(left, 1))
        samples, sensors = samples[outlying], sensors[outlying]
        amounts = sizes[samples, sensors]
        removed[samples, sensors] += amounts
        sizes[samples] -= amounts[:, None] * overlaps[sensors]
    return data - (removed @ patterns).T


def tame(data: Matrix, p: float, signatures: Matrix) -> Matrix:
    """Samples above the median norm, scaled so that their norm grows with the power `p`.

    Unlike a signed power of each channel, this leaves every topography as it is.
    """
    data = without_impulses(data - _median(data, 1)[:, None], signatures)
    norms = np.linalg.norm(data, axis=0)
    return data * np.maximum(norms / max(float(np.median(norms)), 1e-300), 1.0) ** (p - 1)
