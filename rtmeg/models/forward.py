"""A forward solution saved by MNE, as a source space for a stream."""

from pathlib import Path
from typing import Any

import numpy as np

from rtmeg.errors import InputError, listing
from rtmeg.localize.space import Sensors, SourceSpace, choose_sensors, near_pairs
from rtmeg.physics.sphere import lead_field
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.head import Head
from rtmeg.sensors.operator import compensation_factor
from rtmeg.text.decoding import reading
from rtmeg.types import Indices, Matrix

_HEAD_FRAME = 4
_SAME_PLACE, _SAME_AXIS = 1e-3, 0.02


def read_forward(
    path: str | Path,
    array: SensorArray,
    head: Head | None = None,
    sensors: Sensors = None,
    fixed: bool = False,
) -> SourceSpace:
    """The forward solution for `array`, which it must match. `fixed` keeps to the cortex's normals.

    MNE computes no field at reference sensors, so theirs comes from the sphere `head`.
    """
    import mne

    with reading(Path(path), "forward solution"):
        forward = mne.read_forward_solution(path, verbose="error")
        cortex = forward["src"].kind == "surface"
        if cortex and forward["sol"]["ncol"] > forward["nsource"]:
            mne.convert_forward_solution(forward, surf_ori=True, copy=False, verbose="error")
    if fixed and not cortex:
        raise InputError(f"fixed = true needs a cortical source space, unlike that of {path}.")
    if forward["coord_frame"] != _HEAD_FRAME:
        raise InputError(f"The forward solution {path} is in the MRI frame, not the head frame.")
    kinds = set(forward["info"].get_channel_types())
    picks = choose_sensors(array, sensors or ("eeg" if kinds == {"eeg"} else None))
    rows = _rows(forward, array, picks, path)
    positions = forward["source_rr"].astype(float)
    axes = forward["source_nn"].reshape(len(positions), -1, 3).astype(float)
    lead = np.zeros((len(array), *axes.shape[:2]))
    picks, rows = picks[rows >= 0], rows[rows >= 0]
    lead[picks] = forward["sol"]["data"][rows].reshape(-1, *axes.shape[:2])
    _check_places(forward, array, picks, rows, path)
    if len(references := array.picks("ref_meg", located=True)):
        fields = lead_field(array, (head or Head.fit(array)).origin, positions)[references]
        lead[references] = np.einsum("cnj,nkj->cnk", fields, axes)
    _uncompensate(lead, array, int(forward["info"]["chs"][rows[0]]["coil_type"]) >> 16, path)
    vertices = tuple(part["vertno"] for part in forward["src"]) if cortex else ()
    if len(forward["src"]) == 1:
        vertices = (forward["src"][0]["vertno"],)
    edges = _edges(forward["src"], positions)
    return SourceSpace(
        positions, picks, lead, axes, edges, vertices or (np.arange(len(positions)),), fixed
    )


def _rows(forward: Any, array: SensorArray, picks: Indices, path: str | Path) -> Indices:
    """Each pick's row in the solution; -1 for a bad channel that it lacks."""
    index = {name.replace(" ", ""): row for row, name in enumerate(forward["sol"]["row_names"])}
    rows = np.array([index.get(name.replace(" ", ""), -1) for name in array.named(picks)])
    if missing := [name for name in array.named(picks[rows < 0]) if name not in array.bads]:
        raise InputError(
            f"The forward solution {path} lacks the stream's {listing(missing)}; it has "
            f"{listing(index, 3)}. Compute it for this array, or list those under [sensors] bads."
        )
    return rows


def _check_places(
    forward: Any, array: SensorArray, picks: Indices, rows: Indices, path: str | Path
) -> None:
    info = forward["info"]
    theirs = np.array([info["chs"][row]["loc"] for row in rows]).reshape(-1, 4, 3)
    ours, magnetic = array.loc[picks].reshape(-1, 4, 3), np.array(array.kinds)[picks] != "eeg"
    moved = np.linalg.norm(theirs[:, 0] - ours[:, 0], axis=1) > _SAME_PLACE
    moved |= magnetic & (np.linalg.norm(theirs[:, 3] - ours[:, 3], axis=1) > _SAME_AXIS)
    if moved.any():
        raise InputError(
            f"The forward solution {path} has other positions or axes than the stream for "
            f"{listing(array.named(picks[moved]))}. Compute it for this array."
        )
    transform = info["dev_head_t"]["trans"] if info["dev_head_t"] else np.eye(4)
    placed = theirs[magnetic, 0] @ transform[:3, :3].T + transform[:3, 3]
    apart = np.linalg.norm(placed - array.head_loc[picks[magnetic], :3], axis=1).max(initial=0)
    if apart > _SAME_PLACE:
        own = "has none" if array.dev_head is None else "has another"
        raise InputError(
            f"The forward solution {path} was computed for a device-to-head transform, and the "
            f"stream {own}: their frames put sensors up to {1e3 * apart:.1f} mm apart. "
            "Set [sensors] head_transform, or compute it for this head position."
        )


def _uncompensate(lead: Matrix, array: SensorArray, grade: int, path: str | Path) -> None:
    """Cleaning applies CTF's compensation to lead fields, so they must not hold it already."""
    tables = [table for table in array.compensations if table.grade == grade]
    if grade and not tables:
        raise InputError(
            f"The forward solution {path} is at gradient grade {grade}; the stream is not."
        )
    for factor in (compensation_factor(array, table) for table in tables):
        lead[factor.rows] -= np.tensordot(factor.left, lead[factor.cols], 1)


def _edges(source: Any, positions: Matrix) -> Indices:
    import mne
    from scipy.spatial import KDTree

    try:
        adjacency = mne.spatial_src_adjacency(source, verbose="error").tocoo()
    except (RuntimeError, ValueError, KeyError, TypeError):  # loose points have no mesh
        nearest = KDTree(positions).query(positions, 2)[0][:, 1]
        return near_pairs(positions, 1.3 * float(np.median(nearest)))
    pairs = np.sort(np.column_stack([adjacency.row, adjacency.col]).astype(np.intp), axis=1)
    return np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)
