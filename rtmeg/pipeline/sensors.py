"""Applies `[sensors]` to the array that a driver or a file describes."""

from dataclasses import replace

from rtmeg.config.sensors import SensorSettings
from rtmeg.errors import InputError, listing
from rtmeg.pipeline.intake import trigger_picks
from rtmeg.sensors.array import SensorArray


def apply_sensors(array: SensorArray, settings: SensorSettings) -> SensorArray:
    """The array with the user's roles and corrections. Applying them again changes nothing."""
    references = array.find(settings.references, "[sensors] references")
    if unfit := [array.names[i] for i in references if array.kinds[i] not in ("mag", "ref_meg")]:
        raise InputError(f"[sensors] references must be magnetometers, unlike {listing(unfit)}.")
    kinds = tuple("ref_meg" if i in references else kind for i, kind in enumerate(array.kinds))
    bads = {*array.bads, *array.named(array.find(settings.bads, "[sensors] bads"))}
    array = replace(array, kinds=kinds, bads=tuple(name for name in array.names if name in bads))
    trigger_picks(array, settings.triggers)
    return array.with_bias(settings.bias) if settings.bias else array
