"""What a cleaning step must provide to run in a chain."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Annotated

import numpy as np

from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Factor, Operator
from rtmeg.sensors.pose import Pose
from rtmeg.settings import Formerly, Point, Section
from rtmeg.stream.block import Event
from rtmeg.types import Json, Matrix

NEVER = 1 << 62
Safeguard = Annotated[bool, Formerly(False)]


class Step(ABC):
    """One cleaning operation. Its constructor takes settings; a `Chain` binds it to an array."""

    array: SensorArray
    # The spatial part as applied now, and without what was adapted to the data.
    factor: Factor | None = None
    fixed: Factor | None = None
    # Output is flagged while `warming`. While `unsettled` it is so far off that later steps
    # must not learn from it.
    warming = False
    unsettled = False
    # Samples after which the output no longer depends on when the step was started.
    memory = 0
    # The chain runs its high-passes and notches before an `adaptive` step, and says before `bind`
    # whether the step's input is then free of offsets, and of drift too.
    adaptive = False
    offset_free = drift_free = False
    # Whether it needs a tracker, whose poses it then gets through `move`.
    follows_head = False
    # Set in `advance` when `fixed` has changed, so that the chain rebuilds the steps.
    renewed = False
    # A step that learns for this one, and which the chain runs just before it.
    helper: "Step | None" = None
    # What cannot be relearnt from recent samples. Assign a new mapping whenever it changes: the
    # runtime keeps the latest, and hands it to `restore` when the stage is started again.
    checkpoint: Mapping[str, Matrix] = MappingProxyType({})
    _warned = False

    @cached_property
    def notices(self) -> list[Event]:
        """Events for the chain to pass on. It sets their sample and source."""
        return []

    def warn(self, message: str) -> None:
        """Tell the user, once, of something that makes this step's output doubtful."""
        if not self._warned:
            self._warned = True
            self.notices.append(Event(0, "warning", message))

    def bind(self, array: SensorArray, upstream: Operator) -> SensorArray:
        """Prepare for a stream, refusing one that does not suit, and describe the output."""
        self.array = array
        self.rebuild(upstream)
        return array

    def rebuild(self, upstream: Operator) -> None:  # noqa: B027
        """Adapt to `upstream.bads`. `upstream` holds the fixed factors of the earlier steps."""

    @abstractmethod
    def describe(self) -> str:
        """One line on what the bound step does."""

    def describe_helper(self) -> str:
        return f", {self.helper.describe()}" if self.helper else ""

    @property
    def declared(self) -> Factor | None:
        """The factor that lead fields must go through."""
        return self.factor

    def move(self, pose: Pose) -> None:  # noqa: B027
        """The head is at this pose from the next sample on. `advance` follows."""

    def advance(self, sample: int) -> int:
        """Do what is due before `sample` is processed; return the next index at which any is."""
        return NEVER

    def learn(self, data: Matrix) -> None:  # noqa: B027
        """See the next input samples before they are transformed. They may be kept, uncopied."""

    @property
    def busy(self) -> bool:
        """Whether `work` could now do something that `advance` would otherwise have to."""
        return False

    def work(self) -> None:  # noqa: B027
        """Do a slice of that. No result may depend on whether this is called."""

    def transform(self, data: Matrix) -> Matrix:
        """The cleaned samples, as a new array."""
        return data if self.factor is None else self._apply_factor(self.factor, data)

    def rehearse(self, data: Matrix) -> None:
        """Do the arithmetic of `transform`, but keep nothing of it."""
        if self.factor is not None:
            self._apply_factor(self.factor, data)

    @cached_property
    def _apply_factor(self) -> Callable[[Factor, Matrix], Matrix]:
        """Imported late: every process imports the steps for their settings, and few need numba."""
        from rtmeg.stream.products import apply_factor

        return apply_factor

    def restore(self, checkpoint: Mapping[str, Matrix]) -> None:
        """Carry on from an earlier instance's `checkpoint`. `rebuild` follows."""
        self.checkpoint = checkpoint

    def restart(self) -> None:  # noqa: B027
        """The next sample does not follow from the last one."""


class StepSettings(Section):
    """The keys of a `[[clean]]` table. Each kind is listed in `Config`, and told by its `step`."""

    @property
    def arguments(self) -> Json:
        return self.model_dump(exclude={"step"})

    @abstractmethod
    def build(self, origin: Point | None) -> Step:
        """The step, for a head centred at `origin` if that is known."""


class Hops:
    """Collects samples and releases them at fixed indices, about `hop` seconds apart.

    Any `count` consecutive hops hold exactly `window` samples.
    """

    def __init__(self, array: SensorArray, window: float, hop: float) -> None:
        self.window = array.samples(window)
        self.count = min(max(1, round(window / hop)), self.window)
        self.shortest = self.window // self.count
        self.due = 0
        self._pieces: list[Matrix] = []

    def add(self, data: Matrix) -> None:
        self._pieces.append(data)

    def ended(self, sample: int) -> bool:
        """Whether a hop has ended before `sample`. If so, `due` moves on to the next one's end."""
        if sample < self.due:
            return False
        self.due = -(-(sample * self.count // self.window + 1) * self.window // self.count)
        return True

    def take(self, sample: int) -> Matrix | None:
        """The samples of the hop that has ended before `sample`, if one has and it holds any."""
        pieces = self.take_pieces(sample)
        return np.concatenate(pieces, axis=1) if pieces else None

    def take_pieces(self, sample: int) -> list[Matrix]:
        """As `take`, but as they came. Joining a large hop costs more than most uses of it."""
        if not self.ended(sample):
            return []
        pieces, self._pieces = self._pieces, []
        return pieces


def latest(pieces: Sequence[Matrix], n: int) -> Matrix:
    """The last `n` samples of consecutive pieces, or all that there are, as a new array."""
    parts = []
    for piece in reversed(pieces):
        parts.append(piece[:, -n:])
        if (n := n - piece.shape[1]) <= 0:
            break
    return np.concatenate(parts[::-1], axis=1)
