"""Appends samples to a FIF recording that MNE can open at any moment."""

import io
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rtmeg.fif import disk, layout
from rtmeg.fif import tags as fif
from rtmeg.fif.annotations import annotation_block, end_annotations
from rtmeg.fif.claims import Claim
from rtmeg.fif.header import add_bads, listed_bads
from rtmeg.fif.header import fif_header as channel_header
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.fif_names import fif_name, with_fif_names
from rtmeg.types import Matrix

SAMPLE_TYPE = np.dtype(">f8")
_LARGEST_BUFFER = 4 << 20
_CLOSING_ROOM = 4096
_INT_TAG = fif.HEADER.size + 4


def fif_header(array: SensorArray) -> bytes:
    """All that precedes the samples: the channels, the annotations and the first sample's number."""
    array = with_fif_names(array)
    header = channel_header(array)
    before, raw_block = header[:-_INT_TAG], header[-_INT_TAG:]
    annotations = annotation_block(array, io.BytesIO(header))
    return before + annotations + raw_block + fif.pack_int(fif.FIRST_SAMPLE, array.first_sample)


class FifWriter:
    """Writes from index 0, or continues what is at `path`. `position` is the next index.

    After an `OSError` the file is still whole and `append` may be tried again.
    """

    def __init__(self, path: Path, header: bytes, split_bytes: int = 2_000_000_000) -> None:
        self.path, self._header = path, header[:-_INT_TAG]  # each part has its own first sample
        self._origin = int.from_bytes(header[-4:], signed=True)
        self._split = max(split_bytes, 2 * len(header))
        self._file: BinaryIO | None = None
        self._end = self.position = 0
        self._bads: dict[str, None] = {}
        layouts, _ = layout.mend_recording(path, close=False)
        self._parts = len(layouts)
        if layouts:
            self._file = layouts[-1].path.open("r+b", buffering=0)
            self._origin = layouts[0].buffers[0].start
            self._end, self.position = layouts[-1].end, layouts[-1].stop - self._origin
            self._bads = dict.fromkeys(listed_bads(self._file))
        self._claim = Claim(path.parent)

    def append(self, start: int, data: Matrix) -> None:
        """Write samples from index `start` on. Any already written are passed over."""
        if self._file is None and start > 0:
            # MNE would take a gap at the very start for a later origin of time.
            self._put(0, np.full((len(data), 1), np.nan))
        step = max(1, min(_LARGEST_BUFFER, self._split // 8) // (8 * len(data)))
        while (done := max(0, self.position - start)) < data.shape[1]:
            # A skip counts in lengths of the buffer after it, so that buffer is one sample.
            skipped = start + done - self.position
            self._put(skipped, data[:, done : done + (1 if skipped else step)])

    def mark_bad(self, names: Iterable[str]) -> None:
        """List these channels as bad in every part, for the whole recording."""
        if new := [name for name in map(fif_name, names) if name not in self._bads]:
            for number in range(self._parts):
                with suppress(FileNotFoundError):  # a part that was moved must not stop the rest
                    add_bads(layout.part_path(self.path, number), new)
            self._bads |= dict.fromkeys(new)

    def end_annotations(self, index: int) -> None:
        """From `index` on, the samples are no longer those that the header's annotations mean."""
        header = io.BytesIO(self._header)
        end_annotations(header, self._origin + index)
        self._header = header.getvalue()
        for number in range(self._parts):
            path = layout.part_path(self.path, number)
            with suppress(FileNotFoundError), path.open("r+b", buffering=0) as file:
                end_annotations(file, self._origin + index)

    def _put(self, skipped: int, data: Matrix) -> None:
        samples = np.ascontiguousarray(data.T, SAMPLE_TYPE).view(np.uint8).ravel().data
        tags = fif.HEADER.pack(fif.DATA_BUFFER, fif.DOUBLE, len(samples), fif.SEQUENTIAL)
        if skipped:
            tags = fif.pack_int(fif.DATA_SKIP, skipped) + tags
        full = self._end + len(tags) + len(samples) + _CLOSING_ROOM > self._split
        if self._file is None or (full and not skipped):
            self._begin_file(tags + samples)
        else:
            self._end = layout.extend(self._file, self._end, tags, samples)
        self.position += skipped + data.shape[1]

    def _begin_file(self, tags: bytes) -> None:
        """Start the next file. It appears, and is linked to, only once it holds samples."""
        path = layout.part_path(self.path, self._parts)
        first_sample = fif.pack_int(fif.FIRST_SAMPLE, self._origin + self.position)
        content = self._header + first_sample + layout.MARK + tags
        draft = path.with_name(f".{path.name}.new")
        draft.write_bytes(content + layout.TERMINATOR)
        if self._bads:
            add_bads(draft, self._bads)
        disk.replace(draft, path)
        if self._file:
            self._finish(self._file, self._parts)
        self._file = path.open("r+b", buffering=0)
        self._end, self._parts = len(content), self._parts + 1
        with suppress(OSError):  # Windows cannot sync a folder
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def sync(self) -> None:
        """Push what is written to the disk. May be called from another thread."""
        if file := self._file:
            with suppress(ValueError):  # closed, and so synced, in the meantime
                disk.sync(file.fileno())

    def close(self) -> None:
        if file := self._file:
            self._file = None
            with file, suppress(OSError):  # on a full disk the file stays valid without its closing
                self._finish(file, None)
        self._claim.release()

    def _finish(self, file: BinaryIO, next_number: int | None) -> None:
        end = layout.extend(file, self._end, layout.closing(self.path, next_number))
        file.truncate(end + len(layout.TERMINATOR))
        disk.sync(file.fileno())
        file.close()
