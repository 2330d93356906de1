"""Runs bound steps in order, updates each when it is due, and declares their joint operator."""

from collections.abc import Sequence

import numpy as np

import rtmeg.stream.products  # noqa: F401 (compiles before the first sample)
from rtmeg.clean.filters import running_order
from rtmeg.clean.step import NEVER, Step
from rtmeg.clean.tracker import Lookahead, Tracker
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.sensors.pose import Pose, apart, as_pose, own_pose
from rtmeg.stream.block import CLEANING, Event, Flag
from rtmeg.types import Matrix

_STILL = 0.0002  # m: a smaller change of pose is not worth an update of every stage


class Schedule:
    """`advance` must be called before the sample `due`. `notices` wait for the next block."""

    def __init__(self, array: SensorArray, steps: Sequence[Step]) -> None:
        self._recorded = upstream = Operator.as_recorded(array)
        trackers = [step for step in steps if isinstance(step, Tracker)]
        if len(trackers) > 1:
            raise InputError("A chain can have only one step that tracks the head.")
        self.tracking = Lookahead(trackers[0]) if trackers else None
        if trackers:
            array = trackers[0].bind(array, upstream)
        steps = [step for step in steps if step not in trackers]
        self._steps = [s for step in running_order(steps) for s in (step.helper, step) if s]
        self._names, self.output = array.names, array
        self.all_steps: list[Step] = [*trackers, *self._steps]
        self._pose: Pose | None = None
        if not trackers and any(step.follows_head for step in steps):
            raise InputError("movement needs the head's pose. Add [tracking] to the config.")
        for step in steps:
            if step not in self._steps:  # a filter that runs in two parts
                step.bind(array, upstream)
        for step in self._steps:
            self.output = step.bind(self.output, upstream)
            upstream = upstream.then(step.fixed)
        if not np.array_equal(own_pose(self.output), own_pose(array)):
            self._pose = as_pose(own_pose(array))
        self.operator = self._declared(array.bads)
        self.memory = sum(step.memory for step in self.all_steps)
        self.mixes_channels = any(s.fixed or s.unsettled or s.adaptive for s in self._steps)
        self.due = self.flags = 0
        self.notices: list[Event] = []
        self._learners = len(self._steps)

    def transform(self, data: Matrix, learning: bool) -> Matrix:
        for number, step in enumerate(self._steps):
            if learning and number < self._learners:
                step.learn(data)
            data = step.transform(data)
        return data

    @property
    def busy_step(self) -> Step | None:
        return next((step for step in self.all_steps if step.busy), None)

    def advance(self, sample: int) -> None:
        dues, moving = [NEVER], False
        if self.tracking:
            was_unsettled = self.tracking.tracker.unsettled
            dues.append(self.tracking.advance(sample))
            if was_unsettled and not self.tracking.tracker.unsettled:
                self.restart()  # a high-pass would ring for seconds at the tones that passed
            pose, moving = self.tracking.tracker.pose, self.tracking.tracker.moving
            if pose is not None and (not self._pose or apart(pose, self._pose) > _STILL):
                self._pose = as_pose(pose)
                for step in self._steps:
                    step.move(self._pose)
        for number, step in enumerate(self._steps):
            was_unsettled = step.unsettled
            dues.append(step.advance(sample))
            if was_unsettled and not step.unsettled:
                self.restart(number + 1)
            if step.renewed:
                step.renewed = False
                self._rebuild(self.operator.bads)
                self.restart(number + 1)
        for step in self.all_steps:
            self.notices += [e._replace(sample=sample, source=CLEANING) for e in step.notices]
            step.notices.clear()
        self.due = min(dues)
        self.flags = Flag.WARMUP.value if any(step.warming for step in self.all_steps) else 0
        self.flags |= Flag.MOVING.value * moving
        unsettled = (number + 1 for number, step in enumerate(self._steps) if step.unsettled)
        self._learners = next(unsettled, len(self._steps))
        operator = self._declared(self.operator.bads)
        if operator != self.operator:
            self.operator = operator

    def restart(self, first: int = 0) -> None:
        """The next sample does not follow from the last one, for the steps from `first` on."""
        for step in self._steps[first:]:
            step.restart()
        self.due = 0

    def set_bads(self, bads: set[str]) -> None:
        """Rebuild every step for these bad channels. If one cannot do without them, nothing changes."""
        before = self.operator.bads
        try:
            self._rebuild(tuple(name for name in self._names if name in bads))
        except InputError:
            self._rebuild(before)
            raise
        # Filters would ring at the offsets that change behind the first step that mixes channels,
        # and are still ringing at the fault of a channel that returns.
        mixing = (number + 1 for number, step in enumerate(self._steps) if step.factor)
        self.restart(next(mixing, len(self._steps)) if bads.issuperset(before) else 0)

    def _rebuild(self, bads: tuple[str, ...]) -> None:
        upstream = Operator(self._recorded.factors, bads)
        if self.tracking:
            self.tracking.upstream = upstream
        for step in self._steps:
            step.rebuild(upstream)
            upstream = upstream.then(step.fixed)
        self.operator, self.due = self._declared(bads), 0

    def _declared(self, bads: tuple[str, ...]) -> Operator:
        declared = (factor for step in self._steps if (factor := step.declared))
        return Operator((*self._recorded.factors, *declared), bads, self._pose)
