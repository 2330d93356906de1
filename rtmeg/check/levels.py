"""What needs no geometry: silent channels, an implausible unit, and the true rate."""

from itertools import combinations

import numpy as np

from rtmeg.types import Matrix, Vector

# Noise floors in T/√Hz. The best SQUIDs have about 1 fT, and OPMs that serve for MEG under 0.2 pT.
_QUIETEST, _NOISIEST = 1e-16, 2e-12
_EARTH = (10e-6, 100e-6)  # T; a sensor that reads this is unshielded, and may be noisy
_STRONGEST = 1e-3  # T
_SILENT = 0.02  # of the noise of a typical channel
_STRETCHES = 6


def silent(density: Matrix) -> Vector:
    """Which of several like channels have next to no noise. `density` is (channels, bins)."""
    return np.median(np.abs(density), axis=1) < _SILENT * _own_noise(density)[0]


def _own_noise(density: Matrix) -> Vector:
    """A typical channel's noise at its quieter and its louder frequencies.

    The strongest components are taken out first, since they are the room's.
    """
    room = np.linalg.eigh((density @ density.conj().T).real)[1][:, ::-1]
    room = room[:, : min(len(density) // 2, density.shape[1] // 2, 15)]
    own = np.abs(density - room @ (room.T @ density))
    return np.median(np.quantile(own, [0.4, 0.9], axis=1), axis=1)


def unit_problem(readings: Vector, density: Matrix) -> str:
    """What is implausible about like channels, or "".

    `readings` are their typical values in T, and `density` their complex spectra in T/√Hz.
    """
    reading = float(np.median(np.abs(readings)))
    if reading > _STRONGEST:
        return f"they typically read {reading:.2g} T, far more than the Earth's field"
    low, high = _own_noise(density)
    if high < _QUIETEST:
        return f"their noise is {1e15 * high:.2g} fT/√Hz, less than any sensor's"
    if _EARTH[0] < np.quantile(np.abs(readings), 0.75) < _EARTH[1]:
        return ""
    if low > _NOISIEST:
        return f"their noise is {1e12 * low:.3g} pT/√Hz, far more than an MEG sensor's"
    return ""


def measured_rate(counts: Vector, times: Vector) -> tuple[float, float] | None:
    """Samples per second and its uncertainty, from how many had come by each time.

    Samples can only be late, so the promptest arrival of each stretch stands for it. The first
    stretch is left out, since a sender may begin with its backlog.
    """
    stretch = ((times - times[0]) / (np.ptp(times) or 1.0) * _STRETCHES).clip(max=_STRETCHES - 1)
    groups = [g for k in range(1, _STRETCHES) if len(g := np.flatnonzero(stretch.astype(int) == k))]
    if len(groups) < 4:
        return None
    marks = [g[-1] for g in groups]
    for _ in range(3):
        slopes = [
            (counts[b] - counts[a]) / (times[b] - times[a]) for a, b in combinations(marks, 2)
        ]
        rate = float(np.median(slopes))
        lags = times - counts / rate
        marks = [g[lags[g].argmin()] for g in groups]
    return rate, rate * float(np.ptp(lags[marks]) / np.ptp(times[marks]))


def line_near(power: Vector, resolution: float, frequency: float, within: float) -> float | None:
    """The frequency of the strongest sharp line within a share of `frequency`, if there is one."""
    low, high = (round(frequency * (1 + side * within) / resolution) for side in (-1, 1))
    if low < 8 or high + 8 >= len(power):
        return None
    peak = low + int(power[low : high + 1].argmax())
    before, top, after = np.log(power[peak - 1 : peak + 2] + np.finfo(float).tiny)
    if top < max(before, after) or power[peak] <= 30 * np.median(power[peak - 8 : peak + 9]):
        return None
    return (peak + 0.5 * float((before - after) / (before - 2 * top + after))) * resolution
