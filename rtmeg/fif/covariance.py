"""A noise covariance in MNE's format, for processes that must not pause to import MNE."""

import struct
from collections.abc import Sequence

import numpy as np

from rtmeg.fif import tags as fif
from rtmeg.types import Matrix

_DIRECTORY, _VERSION = 101, 0x10004
_ID_TYPE = 31
_BLOCK, _BADS_BLOCK = 355, 359
_KIND, _SIZE, _MATRIX, _FREEDOM, _ROW_NAMES, _NAME_LIST = 3530, 3531, 3532, 3536, 3502, 3507
_NOISE = 1


def covariance_file(
    names: Sequence[str], matrix: Matrix, samples: int, bads: Sequence[str] = ()
) -> bytes:
    tags = [
        fif.pack_tag(fif.FILE_ID, _ID_TYPE, struct.pack(">5i", _VERSION, 0, 0, 0, 0)),
        fif.pack_int(_DIRECTORY, -1),
        fif.pack_int(fif.BLOCK_START, _BLOCK),
        fif.pack_int(_KIND, _NOISE),
        fif.pack_int(_SIZE, len(names)),
        fif.pack_int(_FREEDOM, samples - 1),
        _names(_ROW_NAMES, names),
        fif.pack_tag(
            _MATRIX, fif.DOUBLE, matrix[np.tri(len(names), dtype=bool)].astype(">f8").tobytes()
        ),
    ]
    if bads:
        tags += [fif.pack_int(fif.BLOCK_START, _BADS_BLOCK), _names(_NAME_LIST, bads)]
        tags += [fif.pack_int(fif.BLOCK_END, _BADS_BLOCK)]
    tags += [fif.pack_int(fif.BLOCK_END, _BLOCK), fif.pack_tag(fif.NOP, fif.VOID, b"", fif.LAST)]
    return b"".join(tags)


def can_name(names: Sequence[str]) -> bool:
    """Whether the file can hold these channels' names as they are."""
    return all(ord(letter) < 256 for name in names for letter in name)


def _names(kind: int, names: Sequence[str]) -> bytes:
    listed = ":".join(name.replace(":", "{COLON}") for name in names)
    return fif.pack_tag(kind, fif.STRING, listed.encode("latin1"))
