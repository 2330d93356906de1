"""Whitening at the data's true rank, shared by every inverse."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from rtmeg.errors import InputError, listing
from rtmeg.sensors.array import Projector, SensorArray
from rtmeg.sensors.operator import Operator, projection_factor
from rtmeg.types import Indices, Matrix, Vector

SAMPLES_PER_DIMENSION = 1.5  # independent ones, to measure a covariance
_FEWEST_DIMENSIONS = 6
# Interference has fewer dimensions than this, so a later cliff in the spectrum is the rank.
_INTERFERENCE = 32
_CLIFF = 1e4
# Whitened noise with less power than this has been projected out.
_GONE = 1e-4


class Shaping(NamedTuple):
    """What follows a whitener to turn down the directions that have proved noisy."""

    forth: Matrix
    back: Matrix  # its inverse
    directions: Matrix  # orthonormal rows
    levels: Matrix  # for each of them its gain, and its noise variance above the floor


@dataclass(frozen=True, eq=False)
class Covariance:
    """Noise covariance over named channels, with the projectors and bad channels it was made with."""

    names: Sequence[str]
    matrix: Matrix
    projectors: Sequence[Projector] = ()
    bads: Sequence[str] = ()

    def over(self, array: SensorArray, picks: Indices) -> Matrix:
        """The matrix over all of the array's channels. It must cover `picks`; others are zero."""
        index = {name.replace(" ", ""): row for row, name in enumerate(self.names)}
        rows = np.array([index.get(name.replace(" ", ""), -1) for name in array.names])
        if missing := array.named(picks[rows[picks] < 0]):
            raise InputError(
                f"The noise covariance lacks {listing(missing)}. Use this system's covariance, "
                "list those channels under [sensors] bads, or take a baseline instead."
            )
        known = np.flatnonzero(rows >= 0)
        matrix = np.zeros((len(array), len(array)))
        matrix[np.ix_(known, known)] = self.matrix[np.ix_(rows[known], rows[known])]
        return matrix


def independent_share(array: SensorArray) -> float:
    """The share of the samples that are independent, as far as the low-pass tells."""
    return min(1.0, 2 * (array.lowpass or array.sfreq) / array.sfreq)


def make_whitener(
    array: SensorArray,
    picks: Indices,
    operator: Operator,
    covariance: Matrix | None = None,
    projectors: Sequence[Projector] = (),
    loading: float = 0.0,
    samples: float = inf,
) -> Matrix:
    """The matrix, (rank, channels), that gives the noise of cleaned `picks` unit variance.

    `covariance` is that of the cleaned channels; without it, nominal sensor noise is taken
    through `operator`. `loading` adds that share of the median eigenvalue to all of them.
    From too few independent `samples`, only the largest are believed, and the others share the rest.
    """
    noise = array.nominal_noise
    weights = np.zeros((len(picks), len(array)))
    weights[np.arange(len(picks)), picks] = 1 / noise[picks]
    left_out = set(array.names) - set(array.named(picks))
    if projection := projection_factor(array, projectors, left_out):
        weights = projection.pull(weights)
    mixing = operator.pull(weights) * noise
    power, directions = np.linalg.eigh(mixing @ mixing.T)
    inside = power > 1e-10 * power.max(initial=0.0)
    whitener, power = directions[:, inside].T @ weights, power[inside]
    if covariance is not None:
        power, directions = np.linalg.eigh(whitener @ covariance @ whitener.T)
        rank = _rank(power[::-1])
        whitener, power = directions[:, ::-1][:, :rank].T @ whitener, power[::-1][:rank]
        if samples < SAMPLES_PER_DIMENSION * rank:
            believed = int(samples / 4)
            power = np.r_[power[:believed], np.full(rank - believed, power[believed:].mean())]
    if len(power) < _FEWEST_DIMENSIONS:
        raise InputError(
            f"Only {len(power)} independent channels with positions and noise are left after "
            f"cleaning, and locating a source needs {_FEWEST_DIMENSIONS}. Check [sensors] "
            "geometry and bads, and that the baseline is not flat."
        )
    return whitener / np.sqrt(power + loading * np.median(power))[:, None]


def rewhitener(mixing: Matrix, least: float | None = None) -> Matrix:
    """The square matrix that whitens `mixing` times white noise.

    A direction that a step has projected out since holds no noise, and keeps its scale. So does
    one with less than `least` of the power that it had.
    """
    least = least or _GONE
    covariance, identity = mixing @ mixing.T, np.eye(len(mixing))
    root, failed = lapack.dpotrf(covariance, lower=1)
    inverse = lapack.dtrtri(root, lower=1)[0]
    if failed or np.vdot(inverse, inverse) > 1 / least:
        gone = least * np.linalg.inv(covariance + least * identity)
        root, failed = lapack.dpotrf(covariance + gone, lower=1)
        inverse = lapack.dtrtri(root, lower=1)[0]
    return identity if failed else inverse


def without_turn(correction: Matrix) -> Matrix:
    """The symmetric matrix that whitens what `correction` whitens."""
    power, directions = np.linalg.eigh(correction.T @ correction)
    return directions * np.sqrt(power) @ directions.T


def _rank(descending: Vector) -> int:
    """How many eigenvalues are more than rounding, that of single-precision files included."""
    if not len(descending):
        return 0
    real = descending[descending > max(1e-14 * descending[0], -30 * descending[-1], 0.0)]
    cliffs = np.flatnonzero(real[_INTERFERENCE:-1] > _CLIFF * real[_INTERFERENCE + 1 :])
    return _INTERFERENCE + int(cliffs[0]) + 1 if len(cliffs) else len(real)
