"""Whether a high-pass has changed the response that is being averaged."""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from rtmeg.clean import iir
from rtmeg.types import Matrix, Vector

# Up to about 35 %, a second pass takes the same share of the peak as the first did.
_LIMIT = 0.22
# Away from the peak only a change that lasts counts, and for less, since every high-pass leaves
# some undershoot. It counts for more if the filter is recorded, and may be steeper than assumed.
_LASTING_SECONDS, _LASTING, _LASTING_IF_RECORDED = 0.2, 0.7, 0.85
_CHANCE = 2e-5  # of a false finding, at each epoch
_FEWEST_EPOCHS = 4
_GENTLE = 0.1  # Hz


class Highpass(NamedTuple):
    """A Butterworth high-pass. A `recorded` one was in the samples before rtmeg saw them."""

    cutoff: float
    order: int = 1
    recorded: bool = False


class DistortionCheck:
    """Passes the response through the high-passes once more, and sees how much that changes it.

    Each epoch is scored with a pattern and latencies chosen from the earlier epochs alone, so
    that noise of any colour scores zero on average. `scores` holds, by condition, their number,
    their sum and the sum of their squares.
    """

    def __init__(self, filters: Sequence[Highpass], sfreq: float, trigger: int) -> None:
        self._trigger = trigger
        self._sections = np.vstack(
            [iir.butterworth(f.order, f.cutoff, sfreq, True) for f in filters]
        )
        self._filter = iir.StreamingFilter(self._sections)
        self._worst = max(filters, key=lambda f: f.cutoff * f.order)
        self._span = max(1, round(_LASTING_SECONDS * sfreq))
        self._weight = _LASTING_IF_RECORDED if self._worst.recorded else _LASTING
        self.scores: dict[str, Vector] = {}

    def add(self, condition: str, epoch: Matrix, earlier: Matrix) -> bool:
        """Whether distortion is now certain. `earlier` is the average without `epoch`; both are whitened."""
        earlier, epoch = self._response(earlier), self._response(epoch)
        pattern = earlier[:, (earlier * earlier).sum(axis=0).argmax()]
        for _ in range(5):
            if not (size := np.abs(pattern).max()) > 0:
                return False
            pattern = earlier @ (pattern / size @ earlier)
        pattern = pattern / (np.linalg.norm(pattern) or 1.0)
        courses = np.array([pattern @ earlier, pattern @ epoch])
        self._filter.restart()
        changes = courses - self._filter(np.pad(courses, ((0, 0), (1, 0))))[:, 1:]
        peak = np.abs(courses[0]).argmax()
        box = np.full(self._span, self._weight / self._span)
        changes = np.array([[row[peak], *np.convolve(row, box)] for row in changes])
        worst = np.abs(changes[0]).argmax()
        size = np.sign(courses[0, peak]) * courses[1, peak]
        change = np.sign(changes[0, worst]) * changes[1, worst]
        # Relative to the earlier peak, so that a new whitener does not change the scale.
        score = (change - _LIMIT * size) / abs(courses[0, peak])
        self.scores[condition] = self.scores.get(condition, 0.0) + np.array([1, score, score**2])
        return _above_zero(*self.scores[condition])

    def _response(self, epoch: Matrix) -> Matrix:
        """The part after the trigger, less the level before it."""
        before, after = epoch[:, : self._trigger + 1], epoch[:, self._trigger :]
        return after - before.mean(axis=1, keepdims=True)

    def advice(self, condition: str) -> str:
        worst = self._worst
        gentle = (
            min(_GENTLE, worst.cutoff / 5) if worst.order == 1 else min(_GENTLE, worst.cutoff / 2)
        )
        cure = (
            f"Use a recording with a high-pass of {gentle:.2g} Hz or lower."
            if worst.recorded
            else f"Set highpass = {gentle:.2g} and order = 1 in the filter step, and process the "
            "recording again."
        )
        whose = "recording's own " * worst.recorded
        return (
            f"The {whose}high-pass of {worst.cutoff:g} Hz changes the average of condition "
            f"{condition} by more than a fifth, so its size, sign and latency may be wrong. {cure}"
        )


def _above_zero(count: float, total: float, squares: float) -> bool:
    """Student's one-sided test."""
    from scipy.special import stdtrit

    if count < _FEWEST_EPOCHS:
        return False
    spread = sqrt(max(squares - total**2 / count, 0.0) / (count - 1))
    return bool(total > stdtrit(count - 1, 1 - _CHANCE) * spread * sqrt(count))
