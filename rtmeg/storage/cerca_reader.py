"""Cerca's `.cMEG`: blocks of big-endian doubles in volts, with a row of times first."""

import re
import struct
from bisect import bisect_right
from pathlib import Path

import numpy as np

from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.storage.recording import Recording
from rtmeg.storage.text import read_text
from rtmeg.storage.timestamps import index_times, indexed_recording
from rtmeg.types import Matrix

_VOLTS_PER_TESLA = 2.7e9  # at a gain of 1


def open_cmeg(path: Path) -> Recording:
    names, gain = _session(
        path.with_name(re.sub(r"(_meg(_\d+)?)?$", "", path.stem, count=1) + "_SessionInfo.txt")
    )
    stored, blocks, offset = np.memmap(path, np.uint8, "r"), [], 0
    while offset < len(stored):
        rows, n = struct.unpack(">II", stored[offset : offset + 8].tobytes())
        if rows != len(names) + 1 or offset + 8 + 8 * rows * n > len(stored):
            raise InputError(
                f"{path} is truncated or damaged: the block at byte {offset} claims {rows} rows of {n} "
                f"samples, for {len(names)} named channels in {len(stored)} bytes."
            )
        blocks.append(np.frombuffer(stored, ">f8", rows * n, offset + 8).reshape(rows, n))
        offset += 8 + 8 * rows * n
    starts = np.cumsum([0, *(block.shape[1] for block in blocks)]).tolist()
    indices, sfreq = index_times(np.concatenate([block[0] for block in blocks]), path)
    kinds = [{"tri": "stim", "bnc": "misc"}.get(name[:3].lower(), "mag") for name in names]
    scales = np.where(np.array(kinds) == "mag", 1 / (_VOLTS_PER_TESLA * gain), 1.0)[:, None]

    def read(first: int, last: int) -> Matrix:
        low = min(bisect_right(starts, first), len(blocks)) - 1
        joined = np.hstack(blocks[low : bisect_right(starts, last)])
        return scales * joined[1:, first - starts[low] : last - starts[low]]

    note = f"Volts are converted at 2.7 V/nT and a gain of {gain:g}."
    return indexed_recording(SensorArray.create(names, sfreq, kinds, notes=(note,)), indices, read)


def _session(path: Path) -> tuple[list[str], float]:
    text = read_text(path, "session file")
    names = re.search(r"^\s*Sensor Names:(.+)$", text, re.M | re.I)
    gain = re.search(r"^\s*OPM Gain:\s*(\d+(?:[.,]\d+)?)\s*x", text, re.M | re.I)
    if not (names and gain and (factor := float(gain[1].replace(",", ".")))):
        raise InputError(f'{path} needs the lines "OPM Gain: 1.00x" and "Sensor Names: ...".')
    return [name.strip() for name in names[1].split(",") if name.strip()], factor
