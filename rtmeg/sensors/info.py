"""Conversion between a `SensorArray` and MNE-Python's `Info`."""

import json
from collections.abc import Iterable
from dataclasses import replace

import mne
import numpy as np
from mne.io.constants import FIFF

from rtmeg import __version__
from rtmeg.sensors.array import (
    AMM_PATTERN,
    FIELD_KINDS,
    Compensation,
    Projector,
    SensorArray,
    sss_rank,
)
from rtmeg.sensors.fif_names import fif_name, with_fif_names
from rtmeg.sensors.head_coils import coils_as_info, coils_from_info
from rtmeg.types import Json

_UNITS = {FIFF.FIFF_UNIT_T: "T", FIFF.FIFF_UNIT_T_M: "T/m", FIFF.FIFF_UNIT_V: "V"}
_GRADE_SHIFT = 16  # a CTF coil type carries the gradient grade in its upper half
_SHIELDING_NOTE = "Recorded with active shielding: clean with SSS before trusting the fields."
_UNLOCATED_NOTE = (
    "The head transform is only a stand-in (the identity), so positions are in the device frame. "
    "Set [sensors] head_transform or fiducials to locate the head."
)
_SQUID_COILS = range(3000, 8000)


def array_from_info(info: mne.Info) -> SensorArray:
    """The array that an `Info` describes."""
    channels, kinds = info["chs"], tuple(info.get_channel_types())
    magnetic = [ch for ch, kind in zip(channels, kinds, strict=True) if kind in FIELD_KINDS]
    shape = [p["r"] for p in info["dig"] or () if p["kind"] == FIFF.FIFFV_POINT_EXTRA]
    loc = np.array([ch["loc"] for ch in channels], dtype=float).reshape(-1, 12)
    # Some writers fill in an axis but leave every position at zero.
    loc[~loc[:, :3].any(axis=1) & np.isin(kinds, FIELD_KINDS)] = np.nan
    record = _sss_record(info["proc_history"])
    return SensorArray(
        names=tuple(info["ch_names"]),
        sfreq=float(info["sfreq"]),
        kinds=kinds,
        units=tuple(_UNITS.get(ch["unit"], "") for ch in channels),
        coils=tuple(int(ch["coil_type"]) & 0xFFFF for ch in channels),
        loc=loc,
        dev_head=None if info["dev_head_t"] is None else np.array(info["dev_head_t"]["trans"]),
        head_shape=np.array(shape, dtype=float) if shape else None,
        bads=tuple(info["bads"]),
        projectors=projectors_from_mne(info["projs"]),
        compensations=tuple(_compensations(info)),
        grade=max((int(ch["coil_type"]) >> _GRADE_SHIFT for ch in magnetic), default=0),
        line_freq=info["line_freq"],
        highpass=info["highpass"] or None,
        lowpass=info["lowpass"],
        notes=(_SHIELDING_NOTE,) if info.get("maxshield") else (),
        mne_info=json.dumps(info.to_json_dict()),
        maxfiltered=sss_rank(record) or _amm_rank(info),
        sss_record=record,
        head_coils=coils_from_info(info),
    )


def array_from_file(info: mne.Info) -> SensorArray:
    """As `array_from_info`, without the identity that readers fill in for a head never located.

    That transform is real only for sensors digitised with the head, as none in a dewar can be.
    """
    array = array_from_info(info)
    if not _is_identity(info["dev_head_t"]):
        return array
    if not any(np.any(point["r"]) for point in info["dig"] or ()):
        return replace(array, dev_head=None)
    if any(array.coils[i] in _SQUID_COILS for i in array.of_kind("mag", "grad")):
        return replace(array, dev_head=None).with_note(_UNLOCATED_NOTE)
    return array


def _is_identity(transform: mne.transforms.Transform | None) -> bool:
    return transform is not None and np.allclose(transform["trans"], np.eye(4), rtol=0, atol=1e-9)


def _sss_record(history: Iterable[Json]) -> Json | None:
    """The record of SSS that MNE goes by, in plain numbers."""
    for entry in history:
        if "in_order" in (record := entry.get("max_info", {}).get("sss_info", {})):
            return {key: np.asarray(value).tolist() for key, value in record.items()}
    return None


def _amm_rank(info: mne.Info) -> int:
    tables = [p["data"] for p in info["projs"] if p["active"] and p["desc"].startswith(AMM_PATTERN)]
    return max(1, int(tables[0]["ncol"]) - len(tables)) if tables else 0


def _history(array: SensorArray, stored: list[Json]) -> list[Json]:
    if not array.sss_record or array.sss_record == _sss_record(stored):
        return stored
    record = {k: np.array(v) if isinstance(v, list) else v for k, v in array.sss_record.items()}
    steps = {"sss_info": record, "max_st": {}, "sss_cal": {}, "sss_ctc": {}}
    return [{"creator": f"rtmeg {__version__}", "max_info": steps}, *stored]


def projectors_from_mne(projs: Iterable[mne.Projection]) -> tuple[Projector, ...]:
    return tuple(
        Projector(list(p["data"]["col_names"]), p["data"]["data"].tolist(), bool(p["active"]))
        for p in projs
    )


def info_from_array(array: SensorArray) -> mne.Info:
    """An `Info` for samples in SI units, keeping all that the array's source said."""
    array = with_fif_names(array)
    fresh = mne.create_info(list(array.names), array.sfreq, list(array.kinds), verbose="error")
    stored = mne.Info.from_json_dict(json.loads(array.mne_info)) if array.mne_info else fresh
    if any(fif_name(name) != name for name in stored["ch_names"]):
        mne.rename_channels(stored, fif_name, verbose="error")
    known = len(stored["ch_names"])
    if stored["ch_names"] != fresh["ch_names"][:known]:
        stored = fresh
    elif known < len(array):  # acquisition has added channels of its own
        more = {"chs": stored["chs"] + fresh["chs"][known:], "nchan": len(array)}
        stored = mne.Info({**stored, **more, "ch_names": fresh["ch_names"]})
    content: Json = dict(stored)
    units = {name: code for code, name in _UNITS.items()}
    old_kinds = stored.get_channel_types()
    for i, (ch, kind) in enumerate(zip(content["chs"], array.kinds, strict=True)):
        if old_kinds[i] != kind:
            ch.update(fresh["chs"][i])
        ch.update(cal=1.0, range=1.0, unit_mul=FIFF.FIFF_UNITM_NONE, loc=array.loc[i].copy())
        ch["unit"] = units.get(array.units[i], ch["unit"])
        if kind in FIELD_KINDS and array.coils[i]:
            grade = 0 if kind == "ref_meg" else array.grade
            ch["coil_type"] = array.coils[i] | grade << _GRADE_SHIFT
    for compensation in content["comps"]:
        compensation["save_calibrated"] = True
    if content.pop("maxshield", False) and _SHIELDING_NOTE in array.notes:
        # MNE refuses to open a file with this mark, so the fact moves to the description.
        content["description"] = f"{content['description'] or ''} {_SHIELDING_NOTE}".strip()
    stand_in = content["dev_head_t"] if _is_identity(content["dev_head_t"]) else None
    content.update(
        sfreq=array.sfreq,
        bads=list(array.bads),
        projs=_mne_projectors(array, content["projs"]),
        proc_history=_history(array, content["proc_history"]),
        dev_head_t=stand_in
        if array.dev_head is None
        else mne.transforms.Transform("meg", "head", array.dev_head),
        line_freq=array.line_freq,
        highpass=array.highpass or 0.0,
        lowpass=array.lowpass or array.sfreq / 2,
    )
    if not content["hpi_meas"] and not content["dig"]:
        content.update(coils_as_info(array, content["dev_head_t"]))
    return mne.Info(content)


def _mne_projectors(array: SensorArray, stored: list[mne.Projection]) -> list[mne.Projection]:
    """The array's projectors, under their original descriptions where they have one."""
    originals = {str(p["data"]["data"].tolist()): p for p in stored}
    return [
        originals.get(str(p.vectors))
        or mne.Projection(
            data={
                "nrow": len(p.vectors),
                "ncol": len(p.names),
                "row_names": None,
                "col_names": list(p.names),
                "data": np.array(p.vectors),
            },
            desc=f"{p.name or 'projector'} {number}",
            active=p.active,
        )
        for number, p in enumerate((*array.projectors, *array.removed), 1)
    ]


def _compensations(info: mne.Info) -> Iterable[Compensation]:
    names = set(info["ch_names"])
    for entry in info["comps"]:
        table = entry["data"]
        if entry["kind"] in (1, 2, 3) and names.issuperset(table["col_names"]):
            rows = [i for i, name in enumerate(table["row_names"]) if name in names]
            yield Compensation(
                int(entry["kind"]),
                [table["row_names"][i] for i in rows],
                list(table["col_names"]),
                np.asarray(table["data"], dtype=float)[rows].tolist(),
            )
