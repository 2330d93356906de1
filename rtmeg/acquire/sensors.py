"""Applies `[sensors]` to the array that a driver or a file describes."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rtmeg.acquire.intake import trigger_picks
from rtmeg.config.sensors import SensorSettings
from rtmeg.errors import InputError, listing
from rtmeg.models.geometry import read_geometry, read_slots, read_transform
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.doubts import PREFIX, geometry_doubts
from rtmeg.sensors.geometry import head_transform, place, transform_fault


def apply_sensors(array: SensorArray, settings: SensorSettings) -> SensorArray:
    """The array with the user's roles and corrections. Applying them again changes nothing."""
    references = array.find(settings.references, "[sensors] references")
    if unfit := [array.names[i] for i in references if array.kinds[i] not in ("mag", "ref_meg")]:
        raise InputError(f"[sensors] references must be magnetometers, unlike {listing(unfit)}.")
    kinds = tuple("ref_meg" if i in references else kind for i, kind in enumerate(array.kinds))
    bads = {*array.bads, *array.named(array.find(settings.bads, "[sensors] bads"))}
    array = replace(array, kinds=kinds, bads=tuple(name for name in array.names if name in bads))
    trigger_picks(array, settings.triggers)
    array = _placed(array, settings)
    array = array.with_bias(settings.bias) if settings.bias else array
    # A stored run brings its doubts along, and these settings may have settled them.
    notes = [note for note in array.notes if not note.startswith(PREFIX)]
    array = replace(array, notes=tuple(notes))
    sensors = array.of_kind("mag", "grad")
    unplaced = array.named(sensors[~array.located[sensors]])
    if 0 < len(unplaced) < len(sensors):
        note = f"Without a position and axis, and so left out of spatial steps: {listing(unplaced, 32)}."
        array = array.with_note(note)
    return replace(array, notes=(*array.notes, *geometry_doubts(array)))


def _placed(array: SensorArray, settings: SensorSettings) -> SensorArray:
    magnetic = array.picks(*FIELD_KINDS, located=True)
    if len(magnetic) and np.median(np.linalg.norm(array.loc[magnetic, :3], axis=1)) > 30:
        loc = array.loc.copy()
        loc[magnetic, :3] /= 1000
        array = replace(array, loc=loc).with_note(
            "The source's positions are in mm, and were converted."
        )
    if settings.geometry:
        slots = read_slots(settings.slots) if isinstance(settings.slots, Path) else settings.slots
        array = place(array, read_geometry(settings.geometry, settings.geometry_unit), slots or {})
    if settings.fiducials:
        return replace(array, dev_head=head_transform(**settings.fiducials.model_dump()))
    if settings.head_transform:
        transform = read_transform(settings.head_transform)
        if fault := transform_fault(transform):
            raise InputError(f"The head transform in {settings.head_transform} {fault}.")
        return replace(array, dev_head=transform)
    return array
