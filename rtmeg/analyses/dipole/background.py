"""Noise learnt from the running stream, for fits that were given no baseline.

Each window is learnt without its dominant component, so that a steady source stays out of it,
unless that component comes from the room.
"""

from copy import copy
from math import exp, sqrt
from typing import NamedTuple

import numpy as np

from rtmeg.analyses.dipole.refine import dominant_component
from rtmeg.analyses.dipole.spread import share_in
from rtmeg.analyses.dipole.trends import TERMS, polynomials, steadied, trend_gains
from rtmeg.localize.grid import GridScan
from rtmeg.localize.whitening import Shaping
from rtmeg.stream.sliced import Sliced
from rtmeg.types import Matrix, Vector

_FIRST, _LONGEST = 1.0, 4.0  # seconds learnt between renewals: as many again each time
_SLICE_PRODUCTS = 40_000_000  # multiplications, which take about 2 ms
_MEMORY = 30.0  # s
_LOUDEST = 3.0  # times the median power: a burst counts no more than this
# Whitening in full would bring a second steady source, which is learnt, down to the noise.
_STRENGTH = 0.75
_CLEARLY = 0.7  # of a dipole's misfit
_WORTHWHILE = 2.0  # times the floor, for the strongest direction


class Learnt(NamedTuple):
    """The noise as of one renewal."""

    products: Matrix
    samples: float  # that count in `products`
    trends: Vector  # the noise in each polynomial term
    gains: Vector | None  # for the slow terms


class Background:
    """Learns from windows of `n` samples, of which the share `independent` is so.

    `scan` holds the lead fields, and `distant` rows for the room's fields, in the windows' space.
    """

    def __init__(
        self, scan: GridScan, distant: Matrix, n: int, sfreq: float, independent: float
    ) -> None:
        self._sfreq, self._independent, rank = sfreq, independent, distant.shape[1]
        self._scan, self._distant, self._terms = copy(scan), distant, polynomials(n)
        self.learnt = Learnt(np.zeros((rank, rank)), 0.0, np.zeros(TERMS), None)
        self._waiting: list[tuple[Matrix, Shaping | None]] = []
        self._rests: list[Matrix] = []
        self._new_trends: list[Vector] = []
        self._new = 0
        steadied(np.ones((1, n)), self._terms, np.ones(1))  # compiles it before the first sample

    def add(self, window: Matrix, shaping: Shaping | None) -> None:
        """Keep a whitened window to learn, with the shaping that it has had."""
        self._waiting.append((window, shaping))
        self._new += window.shape[1]

    @property
    def due(self) -> bool:
        wanted = max(_FIRST * self._sfreq, self.learnt.samples)
        return self._new >= min(wanted, _LONGEST * self._sfreq)

    def catch_up(self) -> None:
        """Digest the window that has waited longest."""
        if not self._waiting:
            return
        window, shaping = self._waiting.pop(0)
        white = shaping.back @ window if shaping else window
        trends = np.square(self._scan.unreached @ (white @ self._terms.T)).mean(axis=0)
        if not np.isfinite(trends).all():
            return
        self._new_trends.append(trends)
        # Before the first renewal, a window's own drift must not pass for its source.
        gains = self.learnt.gains if self.learnt.samples else trend_gains(trends)
        white = white if gains is None else steadied(white, self._terms, gains)
        pattern, course = np.empty(len(white)), np.empty(white.shape[1])
        if 0 < dominant_component(white, pattern, course)[0] < np.inf:
            if not self._from_afar(pattern):
                white = white - np.outer(white @ course, course)
            self._rests.append(white)

    def _from_afar(self, pattern: Vector) -> bool:
        """Whether the room's fields explain a pattern clearly better than any dipole."""
        left = 1 - share_in(self._distant, pattern)
        return left < _CLEARLY * (1 - self._scan.start(pattern)[1])

    def renewal(self) -> Sliced[Learnt]:
        """What `learnt` is to become, given the windows so far. Until it has, do not `catch_up`."""
        self._new = 0
        return self._renewal(len(self._waiting))

    def _renewal(self, undigested: int) -> Sliced[Learnt]:
        for _ in range(undigested):
            self.catch_up()
            yield
        rests, trends, self._rests, self._new_trends = self._rests, self._new_trends, [], []
        if not rests:
            return self.learnt
        powers = np.array([np.vdot(rest, rest) for rest in rests])
        weights = np.minimum(1, _LOUDEST * np.median(powers) / np.maximum(powers, 1e-300))
        new = sum(rest.shape[1] for rest in rests)
        kept = exp(-new / (_MEMORY * self._sfreq))
        products, count = kept * self.learnt.products, kept * self.learnt.samples + new
        size = _SLICE_PRODUCTS // (len(products) * rests[0].size) + 1
        for start in range(0, len(rests), size):
            yield
            part = range(start, min(start + size, len(rests)))
            samples = np.hstack([sqrt(weights[k]) * rests[k] for k in part])
            products += samples @ samples.T
        noise = (1 - new / count) * self.learnt.trends + new / count * np.median(trends, axis=0)
        return Learnt(products, count, noise, trend_gains(noise))

    def steady(self, window: Matrix) -> Matrix:
        """A whitened window with its drift turned down; the window itself if there is none."""
        if (gains := self.learnt.gains) is None or window.shape[1] != self._terms.shape[1]:
            return window
        return steadied(window, self._terms, gains)

    def shaping(self, learnt: Learnt) -> Shaping | None:
        """What turns down the noisy directions; None if none is noisy."""
        rank, count = len(learnt.products), self._independent * learnt.samples
        if not count:
            return None
        power, directions = np.linalg.eigh(learnt.products)
        # White noise reaches this far above its median, by Marchenko and Pastur.
        floor = power[-1 - int(min(rank / 2, count / 4))] * (1 + sqrt(min(rank / count, 1))) ** 2
        floor = max(floor, 1e-6 * power[-1])
        if not power[-1] > _WORTHWHILE * floor:
            return None
        noisy = directions[:, power > floor]
        gains = (floor / power[power > floor]) ** (_STRENGTH / 2)
        forth, back = (np.eye(rank) + noisy * (g - 1) @ noisy.T for g in (gains, 1 / gains))
        levels = np.column_stack([gains, (power[power > floor] - floor) / learnt.samples])
        return Shaping(forth, back, np.ascontiguousarray(noisy.T), levels)

    @property
    def state(self) -> dict[str, Matrix]:
        products, samples, trends, _ = self.learnt
        return {"background": products, "trends": trends, "learnt": np.array(samples)}

    def restore(self, state: dict[str, Matrix], turn: Matrix) -> None:
        """Carry on from a `state` that `turn` takes to the present whitened space."""
        if "background" in state:
            products = turn @ state["background"] @ turn.T
            samples, trends = float(state["learnt"]), state["trends"]
            self.learnt = Learnt(products, samples, trends, trend_gains(trends))
