"""What every analysis shares: its interface, and windows scheduled by the sample index."""

from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable

import numpy as np

from rtmeg.errors import InputError
from rtmeg.limits import check_window
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator, selector
from rtmeg.stream.block import STIMULI, Block, Flag, Result
from rtmeg.types import Indices, Matrix


def as_samples(data: Matrix, array: SensorArray) -> Matrix:
    """`data` as float64, checked against the array it should come from."""
    data = np.asarray(data, dtype=float)
    if data.ndim != 2 or len(data) != len(array):
        raise InputError(f"Expected samples shaped ({len(array)} channels, n), got {data.shape}.")
    return data


class Analysis(ABC):
    """Turns cleaned blocks into results. Call it on consecutive arrays, or `process` blocks."""

    # How many samples before a result must be seen again to reproduce it after a restart.
    memory = 0
    # Seconds by which a result lags what it measures, at about `frequency` Hz if it has one.
    delay = 0.0
    frequency: float | None = None
    # The values of its own topic that outputs pass on.
    columns: tuple[str, ...] = ()

    def __init__(self, array: SensorArray) -> None:
        self.array = array
        self.position: int | None = None
        self.skipped = 0
        # What cannot be relearnt from recent samples, such as a baseline. Assign a new dict
        # whenever it changes: the runtime keeps the latest and hands it to `restore`.
        self.checkpoint: dict[str, Matrix] = {}

    def __call__(self, data: Matrix) -> list[Result]:
        """Results for the next samples, (channels, n)."""
        return self.process(Block(self.position or 0, as_samples(data, self.array)))

    @abstractmethod
    def process(self, block: Block, skip_before: int = 0) -> list[Result]:
        """Take in a block and advance `position`.

        Results due before `skip_before` may be left out, and are then counted in `skipped`.
        """

    def restore(self, checkpoint: dict[str, Matrix]) -> None:
        """Carry on from an earlier instance's `checkpoint`."""
        self.checkpoint = checkpoint

    def lasting(self) -> dict[str, Matrix]:
        """The part of `checkpoint` that holds for a later run too, whose samples count from 0."""
        return {}

    def inherit(self, lasting: dict[str, Matrix]) -> None:
        """Begin with what an instance in an earlier run left as `lasting`."""
        self.restore(lasting)

    def catch_up(self) -> None:  # noqa: B027
        """Between blocks, do work that would otherwise delay the next result."""

    def expect(self, operator: Operator) -> None:  # noqa: B027
        """Between blocks, get ready for an operator that is about to come. It changes no result."""

    def rehearsal(self, n_samples: int) -> Callable[[], list[Result]] | None:
        """If the next so many samples will give a result, a way to go through that work beforehand.

        It only brings code and matrices into the caches, and must change nothing.
        """
        return None

    def stamp(self, result: Result, age: float) -> None:  # noqa: B027
        """Amend a result that is about to be published, `age` seconds after its sample arrived."""

    def finish(self) -> list[Result]:
        """Results that are due when the stream ends."""
        return []

    def describe(self) -> str:
        """One line on what this analysis will do."""
        return type(self).__name__


class WindowedAnalysis(Analysis):
    """An analysis of the last `window` samples, every `hop` samples.

    Windows end at `window - 1 + k * hop`, however the stream is cut into blocks. One that
    touches a gap holds only the samples after it, and is flagged.
    """

    def __init__(
        self,
        array: SensorArray,
        window: int,
        hop: int,
        picks: Indices,
        operator: Operator | None = None,
    ) -> None:
        super().__init__(array)
        check_window(len(picks), window, type(self).__name__)
        self.window, self.hop, self.picks = window, hop, picks
        self.memory, self.delay = window, (window - 1) / 2 / array.sfreq
        self.skip_before = 0
        self.operator = operator or Operator.as_recorded(array)
        self._rows = selector(picks)
        self._buffer = np.zeros((len(picks), 2 * window + 64), order="F")
        self._filled = 0
        self._flagged: deque[tuple[int, int]] = deque()  # (stop, flags) of recent pieces

    @abstractmethod
    def analyse(self, window: Matrix, sample: int, flags: int) -> list[Result]:
        """Results for one window, (picks, n): a view that is valid only during the call."""

    def observe(self, block: Block) -> list[Result]:
        """See every sample once, in order, before the window that ends with it."""
        return []

    def restart(self) -> None:
        """Forget what was cached about earlier samples: the stream is discontinuous here."""

    @property
    def active(self) -> bool:
        """Whether windows are to be analysed yet."""
        return True

    def process(self, block: Block, skip_before: int = 0) -> list[Result]:
        results: list[Result] = []
        start, stop, self.skip_before = block.start, block.stop, skip_before
        bare, events, rides, cuts = block, block.events, [], []
        if events:  # looked through once, however many pieces there will be
            bare = Block(block.start, block.data, (), block.flags, block.operator, block.arrived)
            events = tuple(sorted(events, key=lambda event: max(event.sample, block.start)))
            rides = [max(event.sample, block.start) for event in events]
            cuts = [at for at, e in zip(rides, events, strict=True) if e.kind not in STIMULI]
        while start < stop:
            end = self.window - 1 + max(0, -((self.window - 1 - start) // self.hop)) * self.hop
            cut = bisect_right(cuts, start)
            until = min(end + 1, cuts[cut] if cut < len(cuts) else stop, stop)
            piece = bare if start == bare.start and until == stop else bare.cut(start, until)
            if events:
                piece.events = events[bisect_left(rides, start) : bisect_left(rides, until)]
            self._append(piece)
            results += self.observe(piece)
            start = until
            if start == end + 1 and self.active:
                if end < skip_before:
                    self.skipped += 1
                else:
                    results += self.analyse(self.newest, end, self.newest_flags)
        return results

    def _append(self, piece: Block) -> None:
        if (piece.events or piece.start != self.position) and piece.breaks_from(self.position):
            self._filled = 0
            self.restart()
        self.position = piece.stop
        self.operator = piece.operator or self.operator
        if piece.flags:
            if self._flagged and self._flagged[-1][1] == piece.flags:
                self._flagged.pop()
            self._flagged.append((piece.stop, piece.flags))
        while self._flagged and self._flagged[0][0] <= piece.stop - self.window:
            self._flagged.popleft()
        data = piece.data[self._rows, -self.window :]
        n = data.shape[1]
        if self._filled + n > self._buffer.shape[1]:
            kept = self.window - n
            self._buffer[:, :kept] = self._buffer[:, self._filled - kept : self._filled]
            self._filled = kept
        self._buffer[:, self._filled : self._filled + n] = data
        self._filled += n

    @property
    def newest_flags(self) -> int:
        """The flags of `newest`."""
        flags = int(Flag.GAP) if self._filled < self.window else 0
        for _, earlier in self._flagged:
            flags |= earlier
        return flags

    @property
    def newest(self) -> Matrix:
        """The last window's worth of unbroken samples."""
        return self._buffer[:, max(0, self._filled - self.window) : self._filled]
