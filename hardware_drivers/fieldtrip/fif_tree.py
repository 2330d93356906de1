"""FIF tags as nested blocks, from either byte order and with or without their blocks' ends."""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rtmeg.fif import tags as fif_tags

_DIRECTORY_POINTER, _ID_TYPE = 101, 31
_BOOKKEEPING = (fif_tags.FILE_ID, _DIRECTORY_POINTER, 102, 106, 107, fif_tags.NOP)
_CHANNEL_TYPE, _CHANNEL_NUMBERS = 30, 80
# The bytes in one number of each type, where they are not four.
_WIDTHS = {0: 1, 1: 1, 10: 1, 2: 2, 7: 2, 13: 2, 14: 2, 16: 2, 5: 8, 9: 8, 11: 8, 21: 8}


class Leaf(NamedTuple):
    kind: int
    type: int
    content: bytes  # big-endian

    @classmethod
    def integer(cls, kind: int, value: int) -> "Leaf":
        return cls(kind, fif_tags.INT, struct.pack(">i", value))


@dataclass
class Node:
    """A block. The root of a file has kind 0."""

    kind: int = 0
    leaves: list[Leaf] = field(default_factory=list)
    nodes: list["Node"] = field(default_factory=list)

    def walk(self) -> Iterator["Node"]:
        yield self
        for node in self.nodes:
            yield from node.walk()

    def blocks(self, kind: int) -> list["Node"]:
        return [node for node in self.walk() if node.kind == kind]

    def tags(self, kind: int) -> list[Leaf]:
        """Those of this kind, at any depth."""
        return [leaf for node in self.walk() for leaf in node.leaves if leaf.kind == kind]

    def flat(self) -> list[Leaf]:
        start, end = (
            Leaf.integer(k, self.kind) for k in (fif_tags.BLOCK_START, fif_tags.BLOCK_END)
        )
        return [start, *self.leaves, *(leaf for node in self.nodes for leaf in node.flat()), end]


def parse(chunk: bytes) -> Node:
    """The root. The first tag's kind reveals the byte order."""
    little = chunk[:1] == bytes([fif_tags.FILE_ID])
    file, nested = io.BytesIO(chunk), [Node()]
    for tag in fif_tags.walk(file, "<" if little else ">"):
        content = fif_tags.content(file, tag)
        content = _swapped(tag.type, content, "little") if little else content
        if tag.kind == fif_tags.BLOCK_START:
            nested[-1].nodes.append(node := Node(int.from_bytes(content, "big")))
            nested.append(node)
        elif tag.kind == fif_tags.BLOCK_END:
            nested = nested[:-1] or nested
        elif tag.kind not in _BOOKKEEPING:
            nested[-1].leaves.append(Leaf(tag.kind, tag.type, content))
    return nested[0]


def pack(leaves: list[Leaf], little: bool = False) -> bytes:
    """A file of these tags."""
    opening = Leaf(fif_tags.FILE_ID, _ID_TYPE, bytes(20)), Leaf.integer(_DIRECTORY_POINTER, -1)
    header = struct.Struct("<4i" if little else ">4i")
    return b"".join(
        header.pack(kind, type, len(content), fif_tags.SEQUENTIAL)
        + (_swapped(type, content, "big") if little else content)
        for kind, type, content in (*opening, *leaves)
    )


def _swapped(type: int, content: bytes, order: str) -> bytes:
    """The content of a tag of this type, turned from `order` into the other one."""
    if type == _CHANNEL_TYPE:
        return _turned(content[:_CHANNEL_NUMBERS], 4) + content[_CHANNEL_NUMBERS:]
    width = _WIDTHS.get(type & 0xFFFF, 4)
    if type >> 16 and content:  # a matrix ends with its sizes and the number of them
        [count] = struct.unpack("<I" if order == "little" else ">I", content[-4:])
        end = len(content) - 4 * (count + 1)
        return _turned(content[:end], width) + _turned(content[end:], 4)
    return _turned(content, width)


def _turned(content: bytes, width: int) -> bytes:
    numbers = np.frombuffer(content, f"u{width}", len(content) // width)
    return numbers.byteswap().tobytes() + content[numbers.nbytes :]
