"""A filter that one analysis applies to its own copy of the stream."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from rtmeg.stream.block import Block, Flag
from rtmeg.types import Matrix


class RunningFilter(Protocol):
    def __call__(self, data: Matrix) -> Matrix: ...

    def restart(self) -> None: ...


class Prefilter:
    """Flags its first `settling` samples after each start. It forgets the past within `memory`."""

    def __init__(self, running: RunningFilter, settling: int, memory: int, label: str) -> None:
        self._running, self._settling = running, settling
        self.memory, self.label = memory, label
        self._position: int | None = None
        self._settled_at = 0

    def __call__(self, block: Block) -> Iterator[Block]:
        """The block filtered, cut at its seams and where the warning ends."""
        start = block.start
        while start < block.stop:
            seams = (e.sample for e in block.events if e.kind == "seam" and e.sample > start)
            piece = block.cut(start, min(seams, default=block.stop))
            if self._position is None or piece.breaks_from(self._position):
                self._running.restart()
                self._settled_at = start + self._settling
            if start < self._settled_at:
                piece = piece.cut(start, self._settled_at)
                piece = replace(piece, flags=piece.flags | Flag.WARMUP.value)
            data = self._running(piece.data)
            start = piece.stop
            # A sample that is not finite would stay in the filter's state for good.
            self._position = start if np.isfinite(data[:, -1]).all() else None
            yield Block(piece.start, data, piece.events, piece.flags, piece.operator, piece.arrived)
