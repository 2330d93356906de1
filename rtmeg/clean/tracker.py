"""What a step that follows the head must provide, and how a chain runs it ahead of all else."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from rtmeg.clean.step import Step
from rtmeg.sensors.operator import Operator
from rtmeg.settings import Point
from rtmeg.stream.block import Block, Result
from rtmeg.stream.topics import Publisher
from rtmeg.types import Matrix, Vector


class Tracker(Step):
    """Follows the head. It sees the samples before the channel monitor and every other step.

    `pose` is the present trusted 4 x 4 transform from device to head, or None while the array's
    own holds. It and `moving` change only in `advance`, and a new pose is a new array. `advance`
    is called only when it is due or after `restart`, and `rebuild` only just before it.
    """

    pose: Matrix | None = None
    moving = False

    @cached_property
    def results(self) -> list[Result]:
        """Queued in `advance`, for samples already seen. They leave with the next block."""
        return []

    def explains(self, step: Vector, channel: int) -> bool:
        """Whether its coils, and no fault of `channel`, made this step between two samples."""
        return False


class TrackerSettings(Publisher):
    """A field of this kind in `Config` puts its tracker at the head of the chain."""

    @abstractmethod
    def build(self, origin: Point | None) -> Tracker:
        """The tracker, for a head centred at `origin` if that is known."""


class Lookahead:
    """Gives a tracker each sample once, though the monitor may then cut a piece short."""

    def __init__(self, tracker: Tracker) -> None:
        self.tracker, self.due = tracker, 0
        self.upstream: Operator | None = None  # with bad channels that it has yet to hear of
        self._seen = Block(0, np.empty((0, 0)))

    def advance(self, sample: int) -> int:
        if sample >= self.due:
            if self.upstream:
                self.tracker.rebuild(self.upstream)
            self.upstream, self.due = None, self.tracker.advance(sample)
        return self.due

    def restart(self) -> None:
        self.tracker.restart()
        self.due, self._seen = 0, Block(0, np.empty((0, 0)))

    def __call__(self, piece: Block, learning: bool) -> Block:
        """The piece as the tracker leaves it. It may end sooner, where an earlier one did."""
        if not self._seen.start <= piece.start < self._seen.stop:
            if learning:
                self.tracker.learn(piece.data)
            data = self.tracker.transform(piece.data)
            self._seen = Block(piece.start, data, piece.events, piece.flags, None, piece.arrived)
        return self._seen.cut(piece.start, piece.stop)
