"""The geometry under which the channels read true, and writing it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rtmeg.check.faults import Fault
from rtmeg.errors import InputError
from rtmeg.sensors.array import FIELD_KINDS, SensorArray, loc_from_axes
from rtmeg.sensors.coils import coils_of
from rtmeg.text.tables import cell
from rtmeg.types import Matrix


def corrected(array: SensorArray, faults: list[Fault]) -> tuple[SensorArray, list[Fault]]:
    """The array with swaps, signs and axes corrected, and the faults that this mends."""
    loc, mended = array.loc.copy(), []
    for fault in faults:
        if (row := _true_loc(array, fault)) is not None:
            loc[fault.channel] = row
            mended.append(fault)
    return replace(array, loc=loc), mended


def _true_loc(array: SensorArray, fault: Fault) -> Matrix | None:
    channel, place = fault.channel, fault.place
    if place is None:
        position = array.loc[[channel], :3]
        return None if fault.axis is None else loc_from_axes(position, fault.axis[None])[0]
    if abs(fault.gain) != 1 or array.kinds[place] != array.kinds[channel]:
        return None
    row = array.loc[place].copy()
    if fault.gain == 1:
        return row
    normals = coils_of(array, np.array([place])).normals
    if array.kinds[channel] == "grad":
        row[3:9] *= -1  # half a turn about the normal exchanges the two loops
    elif array.bias is None and np.linalg.norm(normals.sum(axis=0)) > 0.5:
        row[6:] *= -1
    else:
        return None  # an axial gradiometer or a scalar sensor reads the same upside down
    return row


def refuse_existing(path: Path) -> None:
    if path.exists() or path.is_symlink():
        raise InputError(f"{path} exists already, and is never written over. Give another name.")
    if not path.absolute().parent.is_dir():
        raise InputError(f"There is no folder {path.parent} for the corrected geometry.")


def write_geometry(array: SensorArray, path: Path) -> None:
    """Every placed channel, in metres: a table or, if the name ends in .fif, a FIF header."""
    refuse_existing(path)
    if path.name.lower().endswith((".fif", ".fif.gz")):
        import mne

        from rtmeg.sensors.info import info_from_array

        with mne.use_log_level("error"):
            mne.io.write_info(path, info_from_array(array))
        return
    picks = array.picks(*FIELD_KINDS, "eeg", located=True)
    if "grad" in array.kinds:
        raise InputError(
            "A table cannot say how a planar gradiometer is turned. Give a name that ends in .fif."
        )
    if any(cell(name) != name or name.startswith("#") for name in array.named(picks)):
        raise InputError(
            "A table would take some channel's name for a formula or a comment. Give a name that "
            "ends in .fif."
        )
    lines = ["name\tPx (m)\tPy (m)\tPz (m)\tOx\tOy\tOz"]
    for i in picks:
        axis = array.loc[i, 9:] if array.kinds[i] != "eeg" else np.full(3, np.nan)
        lines.append(
            "\t".join([array.names[i], *(f"{x + 0.0:.7f}" for x in (*array.loc[i, :3], *axis))])
        )
    with path.open("x", encoding="utf-8") as file:
        file.write("\n".join(lines) + "\n")
