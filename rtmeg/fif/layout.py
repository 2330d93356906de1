"""The appendable FIF that rtmeg writes: where its samples lie, and mending a torn one.

It is MNE's header, a mark, then float64 data buffers with skip tags for gaps. A terminator tag
always follows the last buffer, so the file is whole at every moment.
"""

import os
import struct
from dataclasses import dataclass, field
from itertools import count, takewhile
from pathlib import Path
from typing import BinaryIO, NamedTuple

from rtmeg.errors import InputError
from rtmeg.fif import disk
from rtmeg.fif import tags as fif
from rtmeg.limits import check_stream

_MARK = b"rtmeg 1\0"
MARK = fif.pack_tag(fif.NOP, fif.VOID, _MARK)
TERMINATOR = fif.pack_tag(fif.NOP, fif.VOID, b"", fif.LAST)


class Buffer(NamedTuple):
    start: int
    length: int
    offset: int  # of its first sample in the file


@dataclass
class Layout:
    """One file's buffers. `end` is the byte after its last whole sample."""

    path: Path
    n_channels: int = 0
    header_size: int = 0
    stop: int = 0
    end: int = 0
    torn: bool = False
    buffers: list[Buffer] = field(default_factory=list)

    def add(self, offset: int, size: int, skipped: int) -> None:
        length = size // (8 * self.n_channels)
        if length:
            self.buffers.append(Buffer(self.stop + skipped * length, length, offset))
            self.stop += (skipped + 1) * length
            self.end = offset + 8 * self.n_channels * length


def part_path(first: Path, number: int) -> Path:
    return first.with_name(f"{first.stem}-{number}{first.suffix}") if number else first


def read_layout(path: Path) -> Layout | None:
    """The layout of a file that rtmeg wrote; None for any other, or one torn within its header."""
    layout, skipped, last = Layout(path), 0, None
    blocks: list[int] = []  # head-coil measurements and projectors count channels of their own
    with path.open("rb") as file:
        for last in fif.walk(file):
            if last.kind == fif.BLOCK_START:
                blocks.append(fif.integer(file, last))
            elif last.kind == fif.BLOCK_END:
                del blocks[-1:]
            elif last.kind == fif.N_CHANNELS and blocks[-1:] == [fif.INFO_BLOCK]:
                layout.n_channels = fif.integer(file, last)
                check_stream(layout.n_channels, 1.0, str(path))
            elif last.kind == fif.FIRST_SAMPLE and not layout.header_size:
                layout.stop = fif.integer(file, last)
            elif last.kind == fif.NOP and last.size == len(_MARK) and layout.n_channels:
                if fif.content(file, last) == _MARK and not layout.header_size:
                    layout.header_size = layout.end = last.end
            elif last.kind == fif.DATA_SKIP:
                skipped = max(0, fif.integer(file, last))
            elif last.kind == fif.DATA_BUFFER:
                if not layout.header_size:
                    return None
                layout.add(last.position + fif.HEADER.size, last.size, skipped)
                skipped = 0
        if not (last and layout.header_size):
            return None
        layout.torn = last.next != fif.LAST
        file.seek(last.end)
        if layout.torn and file.read(8) == struct.pack(">ii", fif.DATA_BUFFER, fif.DOUBLE):
            claimed, offset = int.from_bytes(file.read(4)), last.end + fif.HEADER.size
            layout.add(offset, max(0, min(claimed, file.seek(0, os.SEEK_END) - offset)), skipped)
    return layout


def read_layouts(first: Path) -> list[Layout]:
    """The layouts of a recording's files, up to the first that is missing or holds no sample."""
    paths = takewhile(Path.exists, (part_path(first, number) for number in count()))
    layouts: list[Layout] = []
    for layout in map(read_layout, paths):
        if not (layout and layout.buffers):
            break
        if layouts and layout.buffers[0].start < layouts[-1].stop:
            raise InputError(f"{layout.path} does not continue {layouts[-1].path.name}.")
        layouts.append(layout)
    return layouts


def closing(first: Path, next_number: int | None) -> bytes:
    """The tags that close a file, naming the next one if the recording goes on."""
    tags = []
    if next_number:
        tags = [
            fif.pack_int(fif.BLOCK_START, fif.REF_BLOCK),
            fif.pack_int(fif.REF_ROLE, fif.NEXT_FILE),
            fif.pack_tag(
                fif.REF_FILE_NAME, fif.STRING, part_path(first, next_number).name.encode()
            ),
            fif.pack_int(fif.REF_FILE_NUM, next_number),
            fif.pack_int(fif.BLOCK_END, fif.REF_BLOCK),
        ]
    blocks = (fif.RAW_BLOCK, fif.MEASUREMENT_BLOCK)
    return b"".join(tags + [fif.pack_int(fif.BLOCK_END, block) for block in blocks])


def write_at(file: BinaryIO, position: int, content: bytes | memoryview) -> None:
    file.seek(position)
    rest = memoryview(content)
    while rest:
        rest = rest[file.write(rest) :]


def extend(file: BinaryIO, end: int, tags: bytes, content: bytes | memoryview = b"") -> int:
    """Put tags in place of the terminator at `end` of an unbuffered file; return the new end.

    A write can be cut short by a kill or a full disk. So everything goes behind the old
    terminator first, and only then is that overwritten by the first tag's header.
    The last tag's `content` may be given apart, which saves copying it.
    """
    position = end + len(TERMINATOR)
    for part in filter(len, (tags[len(TERMINATOR) :], content, TERMINATOR)):
        write_at(file, position, part)
        position += len(part)
    write_at(file, end, tags[: len(TERMINATOR)])
    return end + len(tags) + len(content)


def mend(layout: Layout, tail: bytes = b"") -> bool:
    """End the file after its last whole sample, with `tail`. Returns whether it needed that."""
    last = layout.buffers[-1]
    with layout.path.open("r+b", buffering=0) as file:
        file.seek(layout.end)
        if not layout.torn and file.read(len(tail) + 2 * len(TERMINATOR)) == tail + TERMINATOR:
            return False
        write_at(file, layout.end, TERMINATOR)
        write_at(file, last.offset - 8, struct.pack(">i", layout.end - last.offset))
        file.truncate(layout.end + len(TERMINATOR))
        if tail:
            extend(file, layout.end, tail)
        disk.sync(file.fileno())
    return True


def mend_recording(first: Path, close: bool) -> tuple[list[Layout], bool]:
    """Mend and link all files of a recording, leaving the last open for appending unless `close`."""
    layouts, changed = read_layouts(first), False
    if (stray := part_path(first, len(layouts) + 1)).exists():
        raise InputError(
            f"{part_path(first, len(layouts))} is missing or damaged, though {stray.name} follows it."
        )
    for number, layout in enumerate(layouts, 1):
        if number < len(layouts):
            changed |= mend(layout, closing(first, number))
        else:
            changed |= mend(layout, closing(first, None) if close else b"")
    return layouts, changed
