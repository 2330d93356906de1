"""Timed blocks, and the rules that set the threshold which a feature must pass."""

from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import isfinite, nan, sqrt, tanh
from typing import Literal

import numpy as np

from rtmeg.errors import InputError
from rtmeg.types import Json, Matrix, Vector

BLOCKS = ("waiting", "baseline", "training", "rest", "done")  # an outlet sends the position here
COLUMNS = ("block", "threshold", "z", "level", "reward")
_FEWEST_VALUES = 10
_PERCENTILE_SECONDS = 0.25


@dataclass(frozen=True, eq=False)
class Sham:
    """An earlier run's levels, against its seconds of training so far."""

    seconds: Vector
    levels: Vector


class Protocol:
    """Turns values into a `level` from 0 to 1, which is ½ at the threshold, and a `reward` above it.

    It takes the keys of `[feedback.protocol]`. Times are stream seconds.
    """

    def __init__(
        self,
        blocks: Sequence[tuple[str, float]],
        rule: Literal["zscore", "threshold", "percentile", "staircase"] = "zscore",
        repeat: int = 1,
        start: float = 0.0,
        direction: Literal["up", "down"] = "up",
        threshold: float | None = None,
        z: float = 0.5,
        success: float = 0.5,
        history: float = 30.0,
        interval: float = 5.0,
        step: float = 0.2,
        sham: Sham | None = None,
    ) -> None:
        blocks = [*blocks, *list(blocks[blocks[0][0] == "baseline" :]) * (repeat - 1)]
        self._names = ["waiting", *(name for name, _ in blocks), "done"]
        self._edges = list(accumulate((length for _, length in blocks), initial=start))
        self._training = sum(length for name, length in blocks if name == "training")
        self.rule, self.z, self.success, self.sham = rule, z, success, sham
        self.history, self.interval, self.step = history, interval, step
        self._sign, self._given = 1 if direction == "up" else -1, threshold
        self._check()
        self._recent: deque[tuple[float, float]] = deque()
        self._state = {"time": -1.0, "count": 0.0, "mean": 0.0, "squares": 0.0, "block": 0.0}
        self._state |= {"threshold": nan if threshold is None else threshold}
        self._state |= {"due": 0.0, "tries": 0.0, "hits": 0.0, "trained": 0.0, "reach": 0.0}
        # The operator's threshold, and the time until which the baseline is measured again.
        self._state |= {"held": nan, "again": 0.0}
        self._baseline = max((length for name, length in blocks if name == "baseline"), default=0.0)

    def _check(self) -> None:
        if "training" not in self._names:
            raise InputError("[feedback.protocol] blocks has no training block.")
        if (self.rule == "threshold") != (self._given is not None):
            raise InputError(
                '[feedback.protocol] threshold goes with rule = "threshold", and it alone.'
            )
        measured = "baseline" in self._names[: self._names.index("training")]
        if self.rule in ("zscore", "staircase") and not measured:
            raise InputError(f'The rule "{self.rule}" needs a baseline block before the training.')
        if self.sham and self.sham.seconds[-1] < 0.98 * self._training - 0.5:
            raise InputError(
                f"The sham file is too short: it holds {self.sham.seconds[-1]:.1f} s of training, "
                f"and this protocol has {self._training:g} s."
            )

    def check_baseline(self, first: float, hop: float) -> None:
        """Refuse a baseline that ends before enough values, which begin at `first` seconds, have come."""
        training = self._names.index("training")
        ends = [self._edges[n] for n in range(training) if self._names[n] == "baseline"]
        needed = max(first, self._edges[0]) + _FEWEST_VALUES * hop
        if self.rule in ("zscore", "staircase") and ends[-1] < needed:
            raise InputError(
                f"The baseline block ends at {ends[-1]:g} s, but the feature gives its first "
                f"{_FEWEST_VALUES} values only by {needed:.2g} s. Lengthen it."
            )

    def describe(self) -> str:
        return f"{self.rule} protocol of {self._edges[-1]:g} s"

    @property
    def block(self) -> str:
        """That of the latest time so far."""
        return self._names[int(self._state["block"])]

    @property
    def held(self) -> float | None:
        return self._state["held"] if isfinite(self._state["held"]) else None

    def hold(self, threshold: float | None) -> None:
        """Use this threshold in place of the rule's, or with None the rule's again."""
        self._state["held"] = nan if threshold is None else threshold

    def start_over(self, time: float) -> None:
        """The feature has changed, so forget its values, and take as long a baseline from now."""
        self._recent.clear()
        self._state.update(count=0.0, mean=0.0, squares=0.0, reach=0.0, due=0.0)
        self._state["threshold"] = nan if self._given is None else self._given
        self._state["again"] = time + self._baseline if self._baseline else 0.0

    def __call__(self, time: float, value: float) -> Json:
        """`value` is NaN if it is not to be trusted; then so are the level and the reward."""
        number, state = bisect_right(self._edges, time + 1e-9), self._state
        block = self._names[number]
        fresh = time > state["time"]  # a restarted stage sees some values again
        if fresh and block == "baseline" and number != state["block"]:
            state.update(count=0.0, mean=0.0, squares=0.0, again=0.0)
        if fresh and time >= state["again"] and state["count"] >= _FEWEST_VALUES:
            state["again"] = 0.0
        if fresh:
            state["trained"] += (time - state["time"]) * (
                block == "training" and state["time"] >= 0
            )
            state.update(time=time, block=number)
        measured = "baseline" if state["again"] else block
        if fresh and isfinite(value) and measured in ("baseline", "training"):
            self._learn(time, value, measured)
        mean, spread = self._norm()
        unset = state["again"] and self.rule in ("zscore", "staircase")
        threshold, level = nan if unset else state["threshold"], nan
        threshold = threshold if self.held is None else self.held
        if block == "training" and isfinite(value):
            scale = self._scale() or 1.0
            level = 0.5 + 0.5 * tanh(self._sign * (value - threshold) / (2 * scale))
        if self.sham and isfinite(level):
            level = float(np.interp(state["trained"], self.sham.seconds, self.sham.levels))
        z = (value - mean) / spread if spread > 0 else nan
        reward = float(level > 0.5) if isfinite(level) else nan
        return dict(zip(COLUMNS, (block, threshold, z, level, reward), strict=True))

    def _norm(self) -> tuple[float, float]:
        count, mean, squares = (self._state[key] for key in ("count", "mean", "squares"))
        return (mean, sqrt(squares / (count - 1))) if count >= _FEWEST_VALUES else (nan, nan)

    def _scale(self) -> float:
        """The baseline's spread or, if it has none, a share of the largest value so far."""
        spread = self._norm()[1]
        fixed = self.held or self._given or 0.0
        return spread if spread > 0 else (abs(fixed) or self._state["reach"]) / 4

    def _learn(self, time: float, value: float, block: str) -> None:
        state = self._state
        state["reach"] = max(state["reach"], abs(value))
        if block == "baseline":
            state["count"] += 1
            change = value - state["mean"]
            state["mean"] += change / state["count"]
            state["squares"] += change * (value - state["mean"])
        mean, spread = self._norm()
        if self.rule == "percentile":
            self._follow_percentile(time, value)
        elif self.rule != "threshold" and block == "baseline":
            state["threshold"] = mean + self._sign * spread * self.z * (self.rule == "zscore")
            state.update(due=0.0, tries=0.0, hits=0.0)
        elif self.rule == "staircase":
            state["due"] = state["due"] or time + self.interval
            if time >= state["due"] and state["tries"]:
                harder = 1 if state["hits"] > self.success * state["tries"] else -1
                state["threshold"] += harder * self._sign * self.step * self._scale()
                state.update(due=time + self.interval, tries=0.0, hits=0.0)
            state["tries"] += 1
            state["hits"] += self._sign * (value - state["threshold"]) > 0

    def _follow_percentile(self, time: float, value: float) -> None:
        self._recent.append((time, value))
        while self._recent[0][0] < time - self.history:
            self._recent.popleft()
        if time >= self._state["due"] and len(self._recent) >= _FEWEST_VALUES:
            share = 1 - self.success if self._sign > 0 else self.success
            threshold = float(np.quantile([value for _, value in self._recent], share))
            self._state.update(threshold=threshold, due=time + _PERCENTILE_SECONDS)

    def save(self) -> dict[str, Matrix]:
        return {"state": np.array([*self._state.values()]), "recent": np.array(self._recent)}

    def load(self, saved: dict[str, Matrix]) -> None:
        self._state = dict(zip(self._state, saved["state"].tolist(), strict=True))
        self._recent = deque(map(tuple, saved["recent"].tolist()))
