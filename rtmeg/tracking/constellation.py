"""The pose from coils' positions, by those coils that keep their distances from each other."""

from collections.abc import Sequence
from itertools import combinations
from math import dist, hypot, isfinite, sqrt
from statistics import median
from typing import NamedTuple

import numpy as np

from rtmeg.tracking.rigid import fit_rigid, inverse, moved
from rtmeg.types import Matrix, Vector

# How far a coil may lie from its place (m): from the digitised one, in a good and in a poor
# digitisation, and from the one where it was first found.
_DIGITISED, _ANCHORED = (0.003, 0.007), 0.0015
_PER_TRAVEL = 0.03  # errors of calibration distort the constellation as it moves
_NARROWEST = 0.01  # m from a line, below which coils leave the turn about it open


class Solution(NamedTuple):
    pose: Matrix
    used: list[int]
    error: float  # RMS distance of the coils from their places


class Constellation:
    """`digitised` are the coils in the head frame or, if unknown, `start` is the first pose.

    A digitisation is off by millimetres, so it only gives the first pose. The coils' `places` are
    then where they were found, and the pose takes no step when one drops out.
    """

    def __init__(self, count: int, digitised: Matrix | None, start: Matrix) -> None:
        self._digitised, self.pose = digitised, start
        self.places = np.full((count, 3), np.nan)
        self.first: Matrix | None = None
        self.slipped: set[int] = set()

    def expected(self) -> Matrix:
        """Where the coils were last in the device frame; NaN if that is unknown."""
        known = self.places if self._digitised is None else self._digitised
        return moved(inverse(self.pose), np.where(np.isnan(self.places), known, self.places))

    def solve(self, positions: Matrix, noise: Vector | None = None) -> Solution | None:
        """`positions` are in the device frame, and NaN for coils that were not found.

        `noise` is how far off each may be by chance.
        """
        tolerance = _ANCHORED if noise is None else max(_ANCHORED, float(noise.max()))
        found = np.flatnonzero(np.isfinite(positions[:, 0])).tolist()
        if self.first is None:
            solution = self._first_solution(positions, found)
        else:
            placed = [k for k in found if isfinite(self.places[k, 0]) and k not in self.slipped]
            travel = _distances(moved(self.first, positions), self.places)
            tolerance += _PER_TRAVEL * median([travel[k] for k in placed] or [0.0])
            solution = self._agreeing(positions, self.places, placed, tolerance)
        if solution:
            self.pose = solution.pose
            self.first = solution.pose if self.first is None else self.first
            self._review(moved(solution.pose, positions), found, solution.used, tolerance)
        return solution

    def _first_solution(self, positions: Matrix, found: list[int]) -> Solution | None:
        places = moved(self.pose, positions) if self._digitised is None else self._digitised
        tries = (self._agreeing(positions, places, found, limit) for limit in _DIGITISED)
        return next(filter(None, tries), None)

    def _agreeing(
        self, positions: Matrix, places: Matrix, coils: Sequence[int], tolerance: float
    ) -> Solution | None:
        """The largest set that fits; of equals, the one that fits best and moves the head least."""
        for size in range(len(coils), 2, -1):
            fitting = []
            for used in map(list, combinations(coils, size)):
                here, there = positions[used], places[used]
                pose, spread = fit_rigid(here, there)
                errors = _distances(moved(pose, here), there)
                if max(errors) <= tolerance and spread > _NARROWEST:
                    fitting.append(Solution(pose, used, _rms(errors)))
            if len(fitting) > 1 and self.first is not None:
                changes = _distances(moved(self.pose, positions), places)
                return min(fitting, key=lambda s: s.error + _rms([changes[k] for k in s.used]) / 2)
            if fitting:
                return min(fitting, key=lambda s: s.error)
        return None

    def _review(self, in_head: Matrix, found: list[int], used: list[int], tolerance: float) -> None:
        """Give new coils their places, and note which of the others have left or regained theirs."""
        for k in found:
            if isfinite(self.places[k, 0]):
                fits = k in used or dist(in_head[k], self.places[k]) <= tolerance
            else:
                stated = in_head[k] if self._digitised is None else self._digitised[k]
                if fits := dist(in_head[k], stated) <= 2 * _DIGITISED[1]:
                    self.places[k] = in_head[k]
            (self.slipped.discard if fits else self.slipped.add)(k)


def _distances(points: Matrix, others: Matrix) -> list[float]:
    return list(map(dist, points.tolist(), others.tolist()))


def _rms(errors: list[float]) -> float:
    return hypot(*errors) / sqrt(len(errors))
