"""The tags that a FIF file is made of: a 16-byte header (kind, type, size, next), then content."""

import os
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

HEADER = struct.Struct(">iiii")
SEQUENTIAL, LAST = 0, -1

FILE_ID = 100
BLOCK_START, BLOCK_END, NOP = 104, 105, 108
REF_ROLE, REF_FILE_NUM, REF_FILE_NAME = 115, 117, 118
N_CHANNELS, SFREQ, CHANNEL_INFO, FIRST_SAMPLE = 200, 201, 203, 208
DATA_BUFFER, DATA_SKIP = 300, 301
MEASUREMENT_BLOCK, INFO_BLOCK, RAW_BLOCK, REF_BLOCK = 100, 101, 102, 118
NEXT_FILE = 2
VOID, INT, DOUBLE, STRING = 0, 3, 5, 10


class Tag(NamedTuple):
    position: int
    kind: int
    type: int
    size: int
    next: int

    @property
    def end(self) -> int:
        return self.position + HEADER.size + self.size


def pack_tag(kind: int, type: int, content: bytes, next: int = SEQUENTIAL) -> bytes:
    return HEADER.pack(kind, type, len(content), next) + content


def pack_int(kind: int, value: int) -> bytes:
    return pack_tag(kind, INT, struct.pack(">i", value))


def walk(file: BinaryIO, byte_order: str = ">") -> Iterator[Tag]:
    """The file's whole tags in order, up to the last one or to where it is torn."""
    length = file.seek(0, os.SEEK_END)
    position = 0
    while position + HEADER.size <= length:
        file.seek(position)
        tag = Tag(position, *struct.unpack(f"{byte_order}iiii", file.read(HEADER.size)))
        if tag.kind <= 0 or tag.size < 0 or tag.end > length:
            return
        yield tag
        if tag.next != SEQUENTIAL and tag.next < tag.end:
            return
        position = tag.next or tag.end


def content(file: BinaryIO, tag: Tag) -> bytes:
    file.seek(tag.position + HEADER.size)
    return file.read(tag.size)


def integer(file: BinaryIO, tag: Tag) -> int:
    file.seek(tag.position + HEADER.size)
    return int.from_bytes(file.read(min(tag.size, 4)), "big", signed=True)


def block_tags(file: BinaryIO, block: int) -> Iterator[Tag]:
    """The tags directly within blocks of this kind, as far as the first samples."""
    blocks: list[int] = []
    for tag in walk(file):
        if tag.kind == DATA_BUFFER:
            return
        if tag.kind == BLOCK_START:
            blocks.append(integer(file, tag))
        elif tag.kind == BLOCK_END:
            del blocks[-1:]
        elif blocks[-1:] == [block]:
            yield tag


def find_in(file: BinaryIO, block: int, kind: int) -> Tag | None:
    return next((tag for tag in block_tags(file, block) if tag.kind == kind), None)
