"""What a measurement offers for following the head: coils, and channels that hold its position."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rtmeg.sensors.array import HeadCoil, SensorArray
from rtmeg.types import Indices, Json, Matrix

if TYPE_CHECKING:
    from mne import Info

# A rigid body's movement since the start, from device to device, as a quaternion and a shift (m).
# All are 0 while it is unknown.
BODY_CHANNELS = tuple(f"BODY {name}" for name in ("qw", "qx", "qy", "qz", "x", "y", "z"))
_CTF_CHANNELS = tuple(f"HLC00{coil}{axis}" for coil in "123" for axis in "123")
# FIF's numbers for kinds of point, for frames, and for the nasion and the left and right ear.
_CARDINAL, _HPI, _DEVICE, _HEAD, _FIDUCIALS = 1, 2, 1, 4, (2, 1, 3)


def ctf_channels(names: Sequence[str]) -> Indices:
    """The x, y and z of the coils at the nasion, the left and the right ear; none if any lacks."""
    index = {name.partition("-")[0]: i for i, name in enumerate(names)}
    complete = index.keys() >= set(_CTF_CHANNELS)
    return np.array([index[name] for name in _CTF_CHANNELS] if complete else [], dtype=np.intp)


def can_be_tracked(array: SensorArray) -> bool:
    tones = sum(bool(coil.frequency) for coil in array.head_coils)
    return tones >= 3 or bool(len(ctf_channels(array.names))) or BODY_CHANNELS[0] in array.names


def coils_from_info(info: "Info") -> tuple[HeadCoil, ...]:
    """The coils that an `Info` describes, without those that its hardware does not drive."""
    fit = info["hpi_results"][-1] if info["hpi_results"] else {}
    if len(ctf_channels(info["ch_names"])):
        return _ctf_coils(info, fit)
    listed = info["hpi_meas"][-1].get("hpi_coils", ()) if info["hpi_meas"] else ()
    listed = sorted(listed, key=lambda coil: coil.get("number") or 0)
    drivers = (info["hpi_subsystem"] or {}).get("hpi_coils", ())
    idle = {k for k, driver in enumerate(drivers) if not np.any(driver.get("event_bits", 1))}
    driven = [k for k in range(len(listed)) if k not in idle]
    points = _points(info["dig"], _HPI, _HEAD)
    positions = [points[ident] for ident in sorted(points)]
    order = [int(number) - 1 for number in fit.get("order", range(1, len(positions) + 1))]
    if len(order) == len(listed):
        order = [order[k] for k in driven]
    placed = len(order) == len(driven) and all(0 <= k < len(positions) for k in order)
    return tuple(
        HeadCoil(_frequency(listed[k]), _point(positions[order[n]]) if placed else None)
        for n, k in enumerate(driven)
    )


def coils_as_info(array: SensorArray, pose: Any) -> Json:
    """The entries of an `Info` with MNE's transform `pose` that state the coils, if all is known."""
    coils = array.head_coils
    if array.dev_head is None or not coils or not all(map(all, coils)):
        return {}
    numbers, in_head = np.arange(1, len(coils) + 1), np.array([coil.position for coil in coils])
    in_device = (in_head - array.dev_head[:3, 3]) @ array.dev_head[:3, :3]

    def points(positions: Matrix, frame: int) -> list[Json]:
        common = {"kind": _HPI, "coord_frame": frame}
        return [{"ident": k, "r": r, **common} for k, r in enumerate(positions, 1)]

    tones = [{"number": k, "coil_freq": coil.frequency} for k, coil in enumerate(coils, 1)]
    fit = {"dig_points": points(in_device, _DEVICE), "order": numbers, "used": numbers}
    return {
        "dig": points(in_head, _HEAD),
        "hpi_meas": [{"hpi_coils": tones}],
        "hpi_results": [fit | {"coord_trans": pose, "dist_limit": 0.005, "good_limit": 0.98}],
    }


def _ctf_coils(info: "Info", fit: Json) -> tuple[HeadCoil, ...]:
    points = _points(fit.get("dig_points"), _CARDINAL, _DEVICE)
    if points and info["dev_head_t"]:
        pose = info["dev_head_t"]["trans"]
        points = {ident: pose[:3, :3] @ point + pose[:3, 3] for ident, point in points.items()}
    else:
        points = _points(info["dig"], _CARDINAL, _HEAD)
    if not points.keys() >= set(_FIDUCIALS):
        return ()
    return tuple(HeadCoil(None, _point(points[ident])) for ident in _FIDUCIALS)


def _points(dig: Sequence[Json] | None, kind: int, frame: int) -> dict[int, Matrix]:
    chosen = (p for p in dig or () if p["kind"] == kind and p["coord_frame"] == frame)
    return {int(p["ident"]): p["r"] for p in chosen if np.isfinite(p["r"]).all() and np.any(p["r"])}


def _point(values: Matrix) -> tuple[float, ...]:
    return tuple(map(float, values))


def _frequency(coil: Json) -> float | None:
    frequency = float(coil.get("coil_freq") or 0)
    return frequency if 0 < frequency < np.inf else None
