"""Noise learnt from the running stream, for fits that were given no baseline.

Each window is learnt without its dominant component, so that a steady source stays out of it,
unless that component comes from the room.
"""

from copy import copy
from math import exp, sqrt

import numpy as np

from rtmeg.analyses.dipole.refine import dominant_component
from rtmeg.analyses.dipole.spread import share_in
from rtmeg.analyses.dipole.trends import TERMS, polynomials, steadied, trend_gains
from rtmeg.localize.grid import GridScan
from rtmeg.types import Matrix, Vector

_FIRST, _LONGEST = 1.0, 4.0  # seconds learnt between updates: as many again each time
_BATCH = 5  # windows
_MEMORY = 30.0  # s
_LOUDEST = 3.0  # times the median power: a burst counts no more than this
# Whitening in full would bring a second steady source, which is learnt, down to the noise.
_STRENGTH = 0.75
_CLEARLY = 0.7  # of a dipole's misfit
_WORTHWHILE = 2.0  # times the floor, for the strongest direction


class Background:
    """Learns from windows of `n` samples, of which the share `independent` is so.

    `scan` holds the lead fields, and `distant` rows for the room's fields, in the windows' space.
    """

    def __init__(
        self, scan: GridScan, distant: Matrix, n: int, sfreq: float, independent: float
    ) -> None:
        self._sfreq, self._independent, rank = sfreq, independent, distant.shape[1]
        self._scan, self._distant, self._terms = copy(scan), distant, polynomials(n)
        self._trends = np.zeros(TERMS)  # the noise in each term
        self._gains: Vector | None = None
        self._products, self._count = np.zeros((rank, rank)), 0.0
        self._waiting: list[tuple[Matrix, Matrix | None]] = []
        self._rests: list[Matrix] = []
        self._new_trends: list[Vector] = []
        self._new = 0
        steadied(np.ones((1, n)), self._terms, np.ones(1))  # compiles it before the first sample

    def add(self, window: Matrix, unshape: Matrix | None) -> None:
        """Keep a whitened window to learn, with the inverse of the `shaping` that it has had."""
        self._waiting.append((window, unshape))
        self._new += window.shape[1]

    @property
    def due(self) -> bool:
        return self._new >= min(max(_FIRST * self._sfreq, self._count), _LONGEST * self._sfreq)

    def catch_up(self) -> None:
        """Digest in batches: each time empties the cache that the next fit needs."""
        if len(self._waiting) >= _BATCH:
            self._digest()

    def _digest(self) -> None:
        for window, unshape in self._waiting:
            white = window if unshape is None else unshape @ window
            trends = np.square(self._scan.unreached @ (white @ self._terms.T)).mean(axis=0)
            if not np.isfinite(trends).all():
                continue
            self._new_trends.append(trends)
            # Before the first update, a window's own drift must not pass for its source.
            gains = self._gains if self._count else trend_gains(trends)
            white = white if gains is None else steadied(white, self._terms, gains)
            pattern, course = np.empty(len(white)), np.empty(white.shape[1])
            if 0 < dominant_component(white, pattern, course)[0] < np.inf:
                if not self._from_afar(pattern):
                    white = white - np.outer(white @ course, course)
                self._rests.append(white)
        self._waiting.clear()

    def _from_afar(self, pattern: Vector) -> bool:
        """Whether the room's fields explain a pattern clearly better than any dipole."""
        left = 1 - share_in(self._distant, pattern)
        return left < _CLEARLY * (1 - self._scan.start(pattern)[1])

    def update(self) -> None:
        """Take the windows since the last update into the covariance."""
        self._digest()
        rests, self._rests, self._new = self._rests, [], 0
        trends, self._new_trends = self._new_trends, []
        if rests:
            powers = np.array([np.vdot(rest, rest) for rest in rests])
            weights = np.minimum(1, _LOUDEST * np.median(powers) / np.maximum(powers, 1e-300))
            samples = np.hstack([sqrt(w) * rest for w, rest in zip(weights, rests, strict=True)])
            kept = exp(-samples.shape[1] / (_MEMORY * self._sfreq))
            self._products = kept * self._products + samples @ samples.T
            self._count = kept * self._count + samples.shape[1]
            share = samples.shape[1] / self._count
            self._trends = (1 - share) * self._trends + share * np.median(trends, axis=0)
            self._gains = trend_gains(self._trends)

    def steady(self, window: Matrix) -> Matrix:
        """A whitened window with its drift turned down; the window itself if there is none."""
        if self._gains is None or window.shape[1] != self._terms.shape[1]:
            return window
        return steadied(window, self._terms, self._gains)

    def shaping(self) -> tuple[Matrix, Matrix] | None:
        """The matrix that turns down the noisy directions, and its inverse; None if none is noisy."""
        rank, count = len(self._products), self._independent * self._count
        if not count:
            return None
        power, directions = np.linalg.eigh(self._products)
        # White noise reaches this far above its median, by Marchenko and Pastur.
        floor = power[-1 - int(min(rank / 2, count / 4))] * (1 + sqrt(min(rank / count, 1))) ** 2
        floor = max(floor, 1e-6 * power[-1])
        if not power[-1] > _WORTHWHILE * floor:
            return None
        noisy = directions[:, power > floor]
        gains = (floor / power[power > floor]) ** (_STRENGTH / 2)
        forth, back = (np.eye(rank) + noisy * (g - 1) @ noisy.T for g in (gains, 1 / gains))
        return forth, back

    @property
    def state(self) -> dict[str, Matrix]:
        return {
            "background": self._products,
            "trends": self._trends,
            "learnt": np.array(self._count),
        }

    def restore(self, state: dict[str, Matrix]) -> None:
        if "background" in state and state["background"].shape == self._products.shape:
            self._products, self._count = state["background"], float(state["learnt"])
            self._trends, self._gains = state["trends"], trend_gains(state["trends"])
