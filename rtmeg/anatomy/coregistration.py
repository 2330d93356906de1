"""The transform between the head and the MRI, and whether it fits. See docs/anatomy.md."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtmeg.anatomy.cache import cached, digest
from rtmeg.anatomy.surface import Surface, moved
from rtmeg.errors import InputError, listing
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.scalp import NoScalp, fit_scalp
from rtmeg.text.decoding import reading
from rtmeg.types import Matrix

_HEAD_FRAME, _MRI_FRAME = 4, 5  # FIF's codes
_FARTHEST_ORIGIN = 0.3  # m between the two frames' origins
# Where an inner skull has its middle in the head frame, and how far from there it never is (m).
_USUAL_CENTRE, _NEVER = np.array([0.0, 0.015, 0.055]), 0.04
_TOP = 0.02  # m above the ears, from where the scalp follows the skull
_THINNEST = 0.003  # m from the inner skull to anything on the head
_THICKEST = 0.025  # m from it to the scalp, as a median
_OFF_SCALP = 0.005  # m from a model's own scalp, as a median
_LOPSIDED = 0.011  # m that the head shape may be off centre; an uneven scalp alone can give 7 mm
_SOME_INSIDE, _MOST_INSIDE = (
    0.03,
    0.1,
)  # shares of the head shape that earn a warning, and a refusal
_ADVICE = "Check that trans, bem and the recording are one person's, and coregister again."


class ShapeFit(NamedTuple):
    """How the head shape lies over a surface. Lengths are in metres."""

    median: float
    low: float  # the heights that 5 % and 95 % of the points are below
    high: float
    inside: float  # the share of the points within the surface
    offset: float  # the shift that would make the heights most even


def read_trans(path: Path) -> Matrix:
    """From the head to the MRI, whichever of the two ways the file holds."""
    with reading(path, "coregistration"):
        key = digest(path)
    matrix = np.array(cached("trans", key, lambda: [_read(path)])[0])
    turn, distance = matrix[:3, :3], np.linalg.norm(matrix[:3, 3])
    if not (np.allclose(turn @ turn.T, np.eye(3), atol=1e-2) and np.linalg.det(turn) > 0):
        raise InputError(
            f"[head] trans {path} is not a rotation and a shift: it mirrors, or scales as a change "
            "of unit would. It must take metres to metres."
        )
    if not distance < _FARTHEST_ORIGIN:
        raise InputError(
            f"[head] trans {path} shifts the head by {distance:.3g} m, so its unit is wrong: "
            "it seems to be in millimetres or centimetres. It must be in metres."
        )
    return matrix


def _read(path: Path) -> Matrix:
    import mne

    with reading(path, "coregistration"):
        found = mne.read_trans(path, return_all=True, verbose="error")
    for one in found:
        if {one["from"], one["to"]} == {_HEAD_FRAME, _MRI_FRAME}:
            return one["trans"] if one["from"] == _HEAD_FRAME else np.linalg.inv(one["trans"])
    held = listing(f"{one.from_str} to {one.to_str}" for one in found)
    raise InputError(
        f"[head] trans {path} holds no transform between the head and the MRI, only: {held}. "
        'Give the file that "mne coreg" saves.'
    )


def scalp_points(array: SensorArray) -> Matrix:
    """The head shape and the electrodes, less the face; none unless they cover the scalp."""
    points = array.loc[array.picks("eeg", located=True), :3]
    if array.head_shape is not None:
        points = np.vstack([points, array.head_shape])
    try:
        fit_scalp(points)
    except NoScalp:
        return points[:0]
    points = points[np.isfinite(points).all(axis=1)]
    return points[~((points[:, 1] > 0) & (points[:, 2] < 0))]


def shape_fit(surface: Surface, points: Matrix) -> ShapeFit | None:
    """For the points over the top of the head, if there are enough."""
    points = points[points[:, 2] > _TOP]
    if len(points) < 10:
        return None
    heights, normals = surface.offsets(points)
    low, median, high = np.percentile(heights, [5, 50, 95]).tolist()
    near = np.abs(heights - median) < _THICKEST
    design = np.column_stack([normals, np.ones(len(points))])
    shift = np.linalg.lstsq(design[near], heights[near], rcond=0.1)[0][:3]
    return ShapeFit(median, low, high, float(np.mean(heights < 0)), float(np.linalg.norm(shift)))


def check_direction(path: Path, to_mri: Matrix, centre: Matrix) -> None:
    """Refuse a transform whose inverse would put the brain's `centre` (MRI) where brains are."""
    given, turned = (
        np.linalg.norm(moved(transform, centre) - _USUAL_CENTRE)
        for transform in (np.linalg.inv(to_mri), to_mri)
    )
    if given > _NEVER > 1.5 * turned:
        raise _wrong_direction(path)


def _wrong_direction(path: Path) -> InputError:
    return InputError(
        f"[head] trans {path} runs in the wrong direction: the anatomy fits the head only with its "
        "inverse. Either way will do, but the file must name its two frames in the right order."
    )


def check_fit(path: Path, to_mri: Matrix, surfaces: tuple[Surface, ...], shape: Matrix) -> str:
    """Refuse a gross misfit of `surfaces` (head frame) and `shape`; return a doubt about a mild one."""
    doubt = _misfit(surfaces, shape)
    if not doubt:
        return ""
    if not _misfit(tuple(surface.through(to_mri @ to_mri) for surface in surfaces), shape):
        raise _wrong_direction(path)
    sentence = f"The coregistration does not fit this head, and may be another person's: {doubt}."
    fit = shape_fit(surfaces[-1], shape)
    if fit and fit.inside > _MOST_INSIDE:
        raise InputError(f"{sentence} {_ADVICE}")
    return f"{sentence} Source positions cannot be trusted. {_ADVICE}"


def _misfit(surfaces: tuple[Surface, ...], shape: Matrix) -> str:
    fit = shape_fit(surfaces[-1], shape)
    if fit is None:
        distance = np.linalg.norm(surfaces[-1].centre - _USUAL_CENTRE)
        return f"the skull is {1e3 * distance:.0f} mm from its usual place" * bool(distance > 0.05)
    if fit.inside > _SOME_INSIDE:
        return f"{fit.inside:.0%} of the head shape lies inside the skull"
    if len(surfaces) > 1:
        distance = np.median(np.abs(surfaces[0].heights(shape)))
        off = f"the head shape is {1e3 * distance:.0f} mm from the model's scalp"
        return off * bool(distance > _OFF_SCALP)
    if fit.offset > _LOPSIDED:
        return f"the head shape is {1e3 * fit.offset:.0f} mm off centre around the skull"
    if not _THINNEST < fit.median < _THICKEST:
        return f"the head shape is {1e3 * fit.median:.0f} mm from the inner skull"
    return ""


def check_sensors(array: SensorArray, skull: Surface) -> None:
    picks = array.picks("mag", "grad", located=True, bads=array.bads)
    if inside := array.named(picks[skull.heights(array.head_loc[picks, :3]) < _THINNEST]):
        raise InputError(
            f"The head model has sensors inside the head ({listing(inside, 3)}). Either the "
            "coregistration or the head's position among the sensors is wrong, or the anatomy is "
            "another person's. Check [head] trans and [sensors] head_transform."
        )
