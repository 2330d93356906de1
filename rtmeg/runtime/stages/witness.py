"""What cleaning notes of each run in its pauses: checks for a replay, and an empty room's noise."""

import numpy as np

from rtmeg.fif.covariance import can_name, covariance_file
from rtmeg.folder.before import check_row
from rtmeg.runtime.link import Link
from rtmeg.runtime.protocol import Run
from rtmeg.runtime.ring import Ring
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Block
from rtmeg.types import Matrix

_SAMPLES_PER_CHANNEL = 5


class RoomNoise:
    """The covariance of unflagged samples. A channel that was bad in any of them is bad in it."""

    def __init__(self, array: SensorArray) -> None:
        self._picks = array.signals
        self._names = array.named(self._picks)
        self._count, self._bads = 0, set[str]()
        self._offset: Matrix | None = None  # taken off, or the earth's field would drown the noise
        self._sum = np.zeros(len(self._picks))
        self._products = np.zeros((len(self._picks), len(self._picks)))

    def add(self, block: Block) -> None:
        if block.flags:
            return
        data = block.data[self._picks]
        self._offset = data[:, :1].copy() if self._offset is None else self._offset
        data -= self._offset
        self._count += data.shape[1]
        self._sum += data.sum(axis=1)
        self._products += data @ data.T
        self._bads.update(block.operator.bads if block.operator else ())

    def file(self) -> bytes | None:
        count, names = self._count, self._names
        if count < max(2, _SAMPLES_PER_CHANNEL * len(names)) or not can_name(names):
            return None
        matrix = (self._products - np.outer(self._sum, self._sum) / count) / (count - 1)
        return covariance_file(names, matrix, count, [n for n in names if n in self._bads])


class Witness:
    """Reads the cleaned ring a second at a time, so it also sees a run that began in the past."""

    def __init__(self, link: Link, array: SensorArray, ring: Ring) -> None:
        self._link, self._array, self._ring = link, array, ring
        self._second = array.samples(1.0)
        self._number = self._position = 0
        self._noise: RoomNoise | None = None

    def attend(self, ended: bool = False) -> None:
        """`ended` says that the ring will get no more samples."""
        link, ring = self._link, self._ring
        run = link.next_run()
        if run is None or run.start is None:
            return
        if run.number != self._number:
            self._number, self._position = run.number, run.start
            self._noise = RoomNoise(self._array) if run.empty_room else None
        bounds = [bound for bound in (run.end, run.stop) if bound is not None]
        if self._position + self._second <= min([ring.stop, *bounds[:1]]):
            self._see(run, self._position + self._second)
        elif run.end is not None and (ended or ring.stop >= run.end):
            self._see(run, run.end)
            if self._noise and (content := self._noise.file()):
                link.keep(run.number, "covariance", content)
            link.progress.run = run.number
            link.beat_now()

    def finish(self) -> None:
        """Stay until every run has ended."""
        while self._link.next_run():
            self.attend(ended=True)
            self._link.pause()

    def _see(self, run: Run, stop: int) -> None:
        assert run.start is not None
        at, self._position = self._position, stop
        if at < stop and (block := self._ring.read(at, 1)) and block.start == at:
            self._link.keep(run.number, "checks", check_row(at - run.start, block.data[:, 0]))
        while self._noise and at < stop and (block := self._ring.read(at, stop - at)):
            if block.start < stop:
                self._noise.add(block.cut(at, stop))
            at = block.stop
