"""CTF's header chunk: a `.res4` file whose channel names were cut, but not in all places.

MNE reads the coils, once they stand in a data set. Names and compensation tables are kept from it,
since it wants them to match to the letter.
"""

import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from hardware_drivers.fieldtrip.res4 import EEG, TRIGGER, Res4, cut
from rtmeg.errors import DeviceError, listing
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.info import array_from_info
from rtmeg.types import Json, Vector

_GRADES = {int.from_bytes(b"G%dBR" % grade, "big"): grade for grade in (1, 2, 3)}


def read_array(res4: Res4, picks: list[int], sfreq: float) -> tuple[SensorArray, Vector]:
    """These of the file's channels, and the gain from their raw integers to SI units."""
    names, channels = [res4.names[i] for i in picks], res4.channels[picks]
    # Electrodes are in CTF's head frame, and the file that locates that frame is not sent.
    channels["coils"][channels["type"] == EEG] = 0
    channels["type"][[name.startswith("UPPT") for name in names]] = TRIGGER
    steps = channels["sensor_gain"] * channels["quantum_gain"]
    uncalibrated = (steps == 0) | ~np.isfinite(steps)
    channels["sensor_gain"][uncalibrated] = channels["quantum_gain"][uncalibrated] = 1.0
    steps[uncalibrated] = 1.0
    info = _info(res4, channels, sfreq)
    info.rename_channels(dict(zip(info.ch_names, names, strict=True)), verbose="error")
    tables = _tables(res4, dict(zip(names, steps, strict=True)))
    array = array_from_info(mne.Info({**info, "comps": tables, "dev_head_t": None}))
    _check_grade(array, res4)
    gains = channels["io_gain"] / steps
    gains[uncalibrated] = gains[array.of_kind("stim")] = 1.0
    if bads := array.named(i for i in array.of_kind(*FIELD_KINDS) if uncalibrated[i]):
        note = f"The CTF header has no gain for {listing(bads)}, so they are marked bad."
        array = replace(array, bads=tuple(bads)).with_note(note)
    return array, gains


def _info(res4: Res4, channels: np.ndarray, sfreq: float) -> mne.Info:
    try:
        info = _read(res4.bare(channels, sfreq, dated=True), len(channels))
    except (RuntimeError, ValueError, OverflowError):  # sites spell the date as they like
        info = _read(res4.bare(channels, sfreq, dated=False), len(channels))
    undated = {} if info["meas_date"].timestamp() else {"meas_date": None, "meas_id": None}
    lowpass = min(info["lowpass"] or sfreq, sfreq / 2)
    return mne.Info({**info, "comps": [], "lowpass": lowpass, **undated})


def _read(content: bytes, count: int) -> mne.Info:
    with tempfile.TemporaryDirectory(suffix=".ds") as name:
        stem = Path(name) / Path(name).stem
        stem.with_suffix(".res4").write_bytes(content)
        stem.with_suffix(".meg4").write_bytes(b"MEG41CP\0" + bytes(4 * count))
        return mne.io.read_raw_ctf(name, "ignore", verbose="error").info


def _tables(res4: Res4, steps: dict[str, float]) -> list[Json]:
    """MNE's form of each table whose references are all streamed.

    The file's weights apply to raw integers, of which each streamed channel has `steps` in a tesla.
    A reference that the system itself lacks is left out, as MNE does.
    """
    listed = set(res4.names)
    weights: dict[int, dict[str, dict[str, float]]] = defaultdict(dict)
    for row in res4.compensations:
        if (sensor := cut(row["sensor"])) in steps:
            pairs = zip(map(cut, row["references"][: row["count"]]), row["weights"], strict=False)
            weights[int(row["type"])][sensor] = {name: w for name, w in pairs if name in listed}
    tables = []
    for code, rows in weights.items():
        references = list(dict.fromkeys(name for row in rows.values() for name in row))
        if references and steps.keys() >= set(references):
            data = [
                [row.get(name, 0.0) * steps[name] / steps[sensor] for name in references]
                for sensor, row in rows.items()
            ]
            matrix = {"row_names": list(rows), "col_names": references, "data": np.array(data)}
            table = {
                "ctfkind": code,
                "kind": _GRADES.get(code, code),
                "save_calibrated": True,
                "rowcals": np.ones(len(rows)),
                "colcals": np.ones(len(references)),
                "data": matrix | {"nrow": len(rows), "ncol": len(references)},
            }
            tables.append(table)
    return tables


def _check_grade(array: SensorArray, res4: Res4) -> None:
    if array.grade in (0, *(table.grade for table in array.compensations)):
        return
    problem = f"The CTF data are at gradient grade {array.grade}, but the"
    if array.grade in map(_GRADES.get, res4.compensations["type"].tolist()):
        raise DeviceError(
            f"{problem} buffer lacks the reference channels, so their fields cannot be modelled. "
            "Stream the references too."
        )
    raise DeviceError(
        f"{problem} header has no table for it, so their fields cannot be modelled. "
        "Acquire at grade 0."
    )
