"""The layout of a CTF `.res4` file, which is big-endian."""

import re
import struct
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

N_SAMPLES, N_CHANNELS, SFREQ = 1288, 1292, 1296
DATE = slice(778, N_SAMPLES)  # the time, then the day, as free text
EEG, TRIGGER = 9, 11
_DESCRIPTION_LENGTH, _DESCRIPTION = 1836, 1844
_NAME = np.dtype("S32")
_CHANNEL = np.dtype(
    [
        ("type", ">i2"),
        ("shape", "V6"),
        ("sensor_gain", ">f8"),
        ("quantum_gain", ">f8"),
        ("io_gain", ">f8"),
        ("rest", "V16"),
        ("coils", "u1", 1280),
    ]
)
_COMPENSATION = np.dtype(
    [
        ("sensor", "S32"),
        ("type", ">i4"),
        ("spare", "V4"),
        ("count", ">i2"),
        ("references", "S31", 50),
        ("weights", ">f8", 50),
    ]
)


def cut(name: str | bytes) -> str:
    """A name as `ctf2ft_v3` gives it: without the system's number, so "MLC32-606" is "MLC32"."""
    text = name.decode("latin-1") if isinstance(name, bytes) else name
    return re.split(r"[\0- \-]", text)[0]


def short_names(names: Iterable[str | bytes]) -> list[str]:
    """Cut names. Where cutting makes several alike, the later ones are numbered."""
    seen: Counter[str] = Counter()
    short = []
    for name in map(cut, names):
        seen[name] += 1
        short.append(name if name and seen[name] == 1 else f"{name}#{seen[name]}")
    return short


@dataclass(frozen=True)
class Res4:
    """`channels` and `compensations` are arrays of records."""

    preamble: bytes
    filters: bytes
    names: list[str]
    channels: np.ndarray
    compensations: np.ndarray

    @classmethod
    def parse(cls, content: bytes) -> Self:
        [count] = struct.unpack_from(">H", content, N_CHANNELS)
        first = _DESCRIPTION + struct.unpack_from(">I", content, _DESCRIPTION_LENGTH)[0]
        at = first + 2
        for _ in range(struct.unpack_from(">H", content, first)[0]):
            at += 18 + 8 * struct.unpack_from(">H", content, at + 16)[0]
        names = np.frombuffer(content, _NAME, count, at)
        channels = np.frombuffer(content, _CHANNEL, count, at + names.nbytes)
        tail = content[at + names.nbytes + channels.nbytes :]
        rows = np.frombuffer(tail[2:], _COMPENSATION, int.from_bytes(tail[:2], "big"))
        return cls(content[:_DESCRIPTION], content[first:at], short_names(names), channels, rows)

    def bare(self, channels: np.ndarray, sfreq: float, dated: bool) -> bytes:
        """A file of one sample of these records, without their names, compensation or free text."""
        content = bytearray(b"MEG41RS".ljust(_DESCRIPTION, b"\0"))
        if dated:
            content[DATE] = self.preamble[DATE]
        struct.pack_into(">ih2xd8xh", content, N_SAMPLES, 1, len(channels), sfreq, 1)
        names = np.array([f"C{n}" for n in range(len(channels))], _NAME)
        table = np.zeros(1, _COMPENSATION)  # MNE cannot read a file that has none
        table["sensor"], table["count"], table["references"] = names[0], 1, names[0]
        records = names.tobytes() + channels.tobytes() + b"\0\1" + table.tobytes()
        return bytes(content) + self.filters + records
