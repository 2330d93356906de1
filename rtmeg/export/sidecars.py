"""Completes the files that mne-bids writes beside a recording, with what only the run knows."""

import json
from pathlib import Path

from mne_bids import BIDSPath

from rtmeg.export import tables
from rtmeg.export.stored import Part
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.fif_names import fif_name
from rtmeg.types import Json

# By the thousands of a coil's number. mne-bids takes every FIF file for MEGIN's.
_MAKERS = {3: "Neuromag/Elekta/MEGIN", 4: "BTi/4D", 5: "CTF", 6: "KIT/Yokogawa"}
_AXIAL = (4002, 5001, 6001, 7501)  # gradiometers for which mne-bids may have seen a stand-in
_REFERENCE_GRADIOMETERS = (7503,)


def complete(path: BIDSPath, part: Part, facts: Json) -> None:
    """`facts` go into the recording's JSON file."""
    array = part.recording.array
    coil = array.coils[array.of_kind("mag", "grad")[0]]
    described = _beside(path, "meg", ".json")
    content = json.loads(described.read_bytes()) | facts
    content["Manufacturer"] = _MAKERS.get(coil // 1000, "Other")
    content["DigitizedHeadPoints"] = array.head_shape is not None
    content["SoftwareFilters"] = {"SpatialCompensation": {"GradientOrder": array.grade}}
    if content.get("ContinuousHeadLocalization") is False:
        # That only means that no status channel shows the coils, and a reader would drop them.
        del content["ContinuousHeadLocalization"], content["HeadCoilFrequency"]
    _write_json(described, content)
    _channels(_beside(path, "channels", ".tsv"), part)
    # mne-bids has given the annotations codes of its own, and has seen no trigger.
    for extension in (".tsv", ".json"):
        _beside(path, "events", extension).unlink(missing_ok=True)
    if rows := tables.event_rows(part):
        tables.write_table(_beside(path, "events", ".tsv"), rows)
        columns = {name: {"Description": text} for name, text in tables.EVENT_COLUMNS.items()}
        columns["onset"]["Units"] = columns["duration"]["Units"] = "s"
        _write_json(_beside(path, "events", ".json"), columns)
    if path.subject != "emptyroom":
        file = _beside(path.copy().update(task=None, run=None), "coordsystem", ".json")
        _write_json(file, _coordinates(json.loads(file.read_bytes()), array))


def _channels(path: Path, part: Part) -> None:
    array, rows = part.recording.array, tables.read_table(path)
    outages = tables.outages(part)
    by_name = {row["name"]: row for row in rows}
    for name, kind, coil in zip(array.names, array.kinds, array.coils, strict=True):
        row = by_name[fif_name(name)]
        if name in outages:
            row["status_description"] = tables.as_cell(tables.in_words(outages[name], array.sfreq))
        if kind == "ref_meg" and "REF" not in row["type"]:  # mne-bids goes by the coil alone
            axial = coil in _REFERENCE_GRADIOMETERS or row["type"] == "MEGGRADAXIAL"
            row["type"] = "MEGREFGRADAXIAL" if axial else "MEGREFMAG"
            row["description"] = f"{'Axial Gradiometer' if axial else 'Magnetometer'} Reference"
        elif kind == "mag" and coil in _AXIAL:
            row |= {"type": "MEGGRADAXIAL", "description": "Axial Gradiometer"}
        elif kind == "grad" and row["type"] == "MEGMAG":
            row |= {"type": "MEGGRADPLANAR", "description": "Planar Gradiometer"}
    tables.write_table(path, rows)


def _coordinates(written: Json, array: SensorArray) -> Json:
    """Without the points that were never measured, and with no head frame where there is none."""
    points = {name: place for name, place in written["HeadCoilCoordinates"].items() if place}
    content = {key: value for key, value in written.items() if key.startswith("MEG")}
    for group, coils in (("AnatomicalLandmark", False), ("HeadCoil", True)):
        if chosen := {n: place for n, place in points.items() if n.startswith("coil") == coils}:
            content |= {key: value for key, value in written.items() if key.startswith(group)}
            content[f"{group}Coordinates"] = chosen
    if array.dev_head is None and not points:
        placed = len(array.picks(*FIELD_KINDS, located=True))
        content["MEGCoordinateSystem"] = "Other"
        content["MEGCoordinateSystemDescription"] = (
            "The device's own frame. The head was not located in it."
            if placed
            else "The sensors' positions are not known."
        )
    return content


def _beside(path: BIDSPath, suffix: str, extension: str) -> Path:
    named = path.copy().update(suffix=suffix, extension=extension, split=None)
    return named.directory / named.basename


def _write_json(path: Path, content: Json) -> None:
    path.write_text(json.dumps(content, indent=4) + "\n", encoding="utf-8")
