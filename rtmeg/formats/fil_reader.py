"""The `.bin` of UCL's OPM laboratory: big-endian numbers, described by the sidecars beside it."""

from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from rtmeg.errors import InputError
from rtmeg.formats.mne_reader import from_raw
from rtmeg.formats.recording import Recording
from rtmeg.types import Vector

_SIDECARS = ("meg.json", "channels.tsv", "positions.tsv", "coordsystem.json")
_PLACES, _BYTES = 16, 1 << 16  # of the file that are looked at
_SMALLEST, _LARGEST = 1e-20, 1e12  # what a sample may be, in any unit from fT to T


def open_fil(path: Path) -> Recording:
    precision = _precision(path)
    raw = mne.io.read_raw_fil(path, precision=precision, verbose="error")
    sidecars = (path.with_name(path.name.removesuffix("meg.bin") + end) for end in _SIDECARS)
    recording = from_raw(raw, filter(Path.exists, sidecars))
    array = recording.array
    if precision == "double":
        array = array.with_note("The samples are in double precision, as their bit patterns show.")
    # MNE 1.13 scales millivolts and microvolts up instead of down.
    inverted = np.array([[ch["cal"] ** -2 if ch["cal"] > 1 else 1.0] for ch in raw.info["chs"]])
    return replace(recording, array=array, read=lambda a, b: recording.read(a, b) * inverted)


def _precision(path: Path) -> str:
    """No sidecar states it. Read as a single, a double's second half is absurd or almost empty."""
    content = b""
    with path.open("rb") as file:
        for place in range(_PLACES):
            file.seek(path.stat().st_size * place // _PLACES // 8 * 8)
            piece = file.read(_BYTES)
            content += piece[: len(piece) // 8 * 8]
    doubles, singles = np.frombuffer(content, ">f8"), np.frombuffer(content, ">f4")
    widened = not (np.frombuffer(content, ">u4")[1::2] << 3).any()  # from singles or integers
    if doubles.any() and _absurd(doubles) < 0.1 and (widened or _absurd(singles[1::2]) > 0.1):
        return "double"
    if _absurd(singles) > 0.2:
        raise InputError(
            f"{path} holds big-endian numbers of neither single nor double precision. "
            "It may be damaged, or of another kind."
        )
    return "single"


def _absurd(values: Vector) -> float:
    """The share of the numbers other than zero that no sensor would give."""
    sizes = np.abs(values[np.isfinite(values)])
    sizes = sizes[sizes > 0]
    return float(((sizes < _SMALLEST) | (sizes > _LARGEST)).sum() / max(1, len(sizes)))
