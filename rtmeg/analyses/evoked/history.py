"""The last seconds of a stream, from which an epoch can be cut after the fact."""

from collections import deque
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from rtmeg.sensors.operator import Operator
from rtmeg.stream.block import Block
from rtmeg.types import Matrix


class _Piece(NamedTuple):
    start: int
    stop: int
    data: Matrix
    flags: int
    operator: Operator
    joined: bool  # to the piece before, with neither a gap nor a seam


class History:
    """Holds at least `length` samples, on both sides of any gap."""

    def __init__(self, length: int) -> None:
        self._length, self._held = length, 0
        self._pieces: deque[_Piece] = deque()
        self.forgotten: int | None = None  # the index before which samples have been let go

    def add(self, block: Block, operator: Operator) -> None:
        pieces = self._pieces
        joined = bool(pieces) and not block.breaks_from(pieces[-1].stop)
        pieces.append(
            _Piece(block.start, block.stop, block.data.copy(), block.flags, operator, joined)
        )
        self._held += block.stop - block.start
        while self._held - pieces[0].data.shape[1] >= self._length:
            oldest = pieces.popleft()
            self._held, self.forgotten = self._held - oldest.data.shape[1], oldest.stop

    def cut(self, first: int, last: int) -> tuple[Matrix | None, int]:
        """A copy of these samples, if they are held and unbroken, and their flags."""
        recent = takewhile(lambda piece: piece.stop > first, reversed(self._pieces))
        pieces = [piece for piece in recent if piece.start <= last][::-1]
        if not pieces or pieces[0].start > first or pieces[-1].stop <= last:
            return None, 0
        if not all(piece.joined for piece in pieces[1:]):
            return None, 0
        flags = 0
        for piece in pieces:
            flags |= piece.flags
        parts = [p.data[:, max(0, first - p.start) : last + 1 - p.start] for p in pieces]
        return np.hstack(parts), flags

    def operator(self, sample: int) -> Operator:
        """That of the last sample held that is not after this one."""
        earlier = (piece for piece in reversed(self._pieces) if piece.start <= sample)
        return next(earlier, self._pieces[0]).operator
