"""What is implausible in an array's geometry, in sentences for the user. See docs/geometry.md."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from rtmeg.errors import InputError, listing
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.coils import missing_compensation
from rtmeg.sensors.geometry import transform_fault
from rtmeg.sensors.head import Head, Misfit, digitised_head, misfit
from rtmeg.sensors.scalp import Sphere, fit_sphere, surrounds

PREFIX = "Geometry: "
# With the 15 mm that sensors may lie within a sphere, this fits into an infant's head.
_ANY_HEAD = Sphere(np.array([0.0, 0.0, 0.03]), 0.055)
_UPSIDE_DOWN = np.array([1.0, -1.0, -1.0])
_ADVICE = (
    "Source positions cannot be trusted. Check the coregistration, or give [sensors] "
    "head_transform or fiducials."
)


def geometry_doubts(array: SensorArray, origin: Sequence[float] | None = None) -> list[str]:
    """Nothing for a healthy array, or for one that has no geometry. `origin` is the one in use."""
    head = _transform(array) or _shape(array, origin)
    found = missing_compensation(array), _coincident(array), head
    return [PREFIX + doubt for doubt in found if doubt]


def _coincident(array: SensorArray) -> str:
    places = defaultdict(list)
    for i in array.picks("mag", "grad", located=True, bads=array.bads):
        place = np.nan_to_num(array.loc[i]).round(5).tolist()
        places[array.kinds[i], array.coils[i], *place].append(array.names[i])
    shared = [" = ".join(names[:3]) for names in places.values() if len(names) > 1]
    if not shared:
        return ""
    return (
        f"Some channels have the same position and axis ({listing(shared, 4)}), so one of each is "
        "misplaced. Correct [sensors] geometry, or list them under [sensors] bads."
    )


def _transform(array: SensorArray) -> str:
    sensors = array.head_loc[array.picks("mag", "grad", located=True), :3]
    if array.dev_head is None or not len(sensors):
        return ""
    if fault := transform_fault(array.dev_head):
        return f"The head transform {fault}. {_ADVICE}"
    if fault := misfit(array, _ANY_HEAD):
        return f"The head transform puts {fault}. {_ADVICE}"
    turned = sensors * _UPSIDE_DOWN
    helmet = fit_sphere(turned)
    below = helmet and np.median(turned[:, 2]) > helmet.centre[2] + 0.15 * helmet.radius
    if helmet and below and surrounds(turned, helmet.centre):
        return f"The head transform turns the helmet upside down, as swapped ears would. {_ADVICE}"
    return ""


def _shape(array: SensorArray, origin: Sequence[float] | None) -> str:
    sphere, why = digitised_head(array)
    if not why:
        return ""
    if origin is not None and not isinstance(why, Misfit):
        with suppress(InputError):
            if not np.allclose(origin, Head.fit(array).origin, rtol=0, atol=1e-6):
                return ""  # the user chose it, and so needs no head shape
    stand_in = (
        "the EEG positions instead"
        if sphere
        else "the sensors, which is right only for a head in the middle of them"
    )
    return (
        f"The head shape was not used, since {why}. Unless [head] origin is set, the sphere is "
        f"fitted to {stand_in}."
    )
