"""CTF's header chunk, a whole `.res4` file. MNE reads it once it stands in a data set."""

import re
import struct
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtmeg.limits import check_stream
from rtmeg.sensors.array import SensorArray
from rtmeg.types import Vector

_DATE, _N_SAMPLES, _N_CHANNELS, _DESCRIPTION_LENGTH, _DESCRIPTION = 778, 1288, 1292, 1836, 1844
_NAME_BYTES = 32
_RECORD = np.dtype({"names": ["gains"], "formats": [(">f8", 3)], "offsets": [8], "itemsize": 1328})


def read_array(res4: bytes, sfreq: float) -> tuple[SensorArray, Vector]:
    """Every channel that the file lists, and the gain from its raw integers to SI units."""
    [count] = struct.unpack_from(">h", res4, _N_CHANNELS)
    check_stream(count, sfreq, "The buffer's CTF header")
    at = _DESCRIPTION + struct.unpack_from(">i", res4, _DESCRIPTION_LENGTH)[0] + 2
    for _ in range(struct.unpack_from(">h", res4, at - 2)[0]):
        at += 18 + 8 * struct.unpack_from(">h", res4, at + 16)[0]
    listed = np.frombuffer(res4, f"S{_NAME_BYTES}", count, at)
    names = tuple(re.split(rb"[- \0]", name)[0].decode("latin-1") for name in listed)
    sensor, quantum, io = np.frombuffer(res4, _RECORD, count, at + listed.nbytes)["gains"].T
    array = _geometry(res4, count)
    gains = np.divide(io, quantum * sensor, out=np.ones(count), where=quantum * sensor != 0)
    gains[array.of_kind("stim")] = 1.0
    return replace(array, names=names, sfreq=sfreq, dev_head=None, mne_info=None), gains


def _geometry(res4: bytes, count: int) -> SensorArray:
    import mne

    from rtmeg.sensors.info import array_from_info

    # One sample and no date, whose spelling varies from site to site.
    patched = res4[:_DATE] + bytes(_N_SAMPLES - _DATE) + struct.pack(">i", 1) + res4[_N_CHANNELS:]
    with tempfile.TemporaryDirectory(suffix=".ds") as name:
        stem = Path(name) / Path(name).stem
        stem.with_suffix(".res4").write_bytes(patched)
        stem.with_suffix(".meg4").write_bytes(b"MEG41CP\0" + bytes(4 * count))
        with np.errstate(divide="ignore"):
            raw = mne.io.read_raw_ctf(name, "ignore", clean_names=True, verbose="error")
    return array_from_info(raw.info)
