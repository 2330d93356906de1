"""The average head that comes with MNE, scaled to a person's head shape or landmarks."""

import numpy as np

from rtmeg.anatomy.atlas import mne_data
from rtmeg.anatomy.cache import Arrays, cached, digest
from rtmeg.anatomy.conductor import Conductor, read_conductor
from rtmeg.anatomy.surface import Surface, moved
from rtmeg.errors import InputError
from rtmeg.types import Matrix

# How far (m) points are expected to miss: on the scalp, at a landmark, and at most before they stray.
_ON_SCALP, _AT_LANDMARK, _STRAY = 0.003, 0.006, 0.02
_MOST_POINTS = 60  # that count as independent
# How far heads differ from the first guess: in turn (rad), in place (m) and in the log of each size.
_SPREAD = np.repeat([0.1, 0.01, 0.06], 3)
_ROUNDS = 20
_SCALES = 0.4, 1.4
_HEAD_FRAME = 4


def fit_template(shape: Matrix, landmarks: Matrix | None) -> tuple[Conductor, Surface, Matrix]:
    """The inner skull and the scalp in the head frame, and the transform from there to fsaverage.

    `shape` is empty unless it covers the scalp. `landmarks` are the nasion, LPA and RPA.
    """
    if landmarks is None and not len(shape):
        raise InputError(
            '[head] bem = "template" is scaled to the head shape or the fiducials, and this stream '
            "has neither. Give [sensors] fiducials."
        )
    key = digest(shape, landmarks)
    to_head, *scalp = cached("template", key, lambda: _fit(shape, landmarks))
    average = read_conductor(mne_data() / "fsaverage" / "fsaverage-inner_skull-bem.fif")
    scaled = Conductor((average.skull.through(to_head),), average.conductivities, key)
    return scaled, Surface(*scalp), np.linalg.inv(to_head)


def _fit(shape: Matrix, landmarks: Matrix | None) -> Arrays:
    import mne
    from scipy.spatial.transform import Rotation

    folder = mne_data() / "fsaverage"
    head = mne.read_bem_surfaces(folder / "fsaverage-head.fif", verbose="error")[0]
    scalp = Surface(head["rr"].astype(float), head["tris"])
    marks = {
        p["ident"]: p["r"] for p in mne.io.read_fiducials(folder / "fsaverage-fiducials.fif")[0]
    }
    own = np.array([marks[2], marks[1], marks[3]], dtype=float)
    trans = mne.read_trans(folder / "fsaverage-trans.fif", verbose="error")
    first = np.linalg.inv(trans["trans"]) if trans["from"] == _HEAD_FRAME else trans["trans"]
    # Sizes are compared about the middle of the ears, which is the head frame's origin.
    theirs, ours = (shape, scalp.points) if landmarks is None else (landmarks, own)
    upper = [points[(points[:, 2] > -0.01)] for points in (theirs, moved(first, ours))]
    size = np.divide(*(np.median(np.linalg.norm(points, axis=1)) for points in upper))
    if not _SCALES[0] < size < _SCALES[1]:
        raise InputError(
            f"The digitised head is {size:.3g} times the size of the template. Check that the "
            "fiducials and the head shape are in metres."
        )

    def placed(p: Matrix) -> Matrix:
        change = np.eye(4)
        change[:3, :3], change[:3, 3] = Rotation.from_rotvec(p[:3]).as_matrix(), p[3:6]
        return change @ np.diag([*(size * np.exp(p[6:])), 1]) @ first

    # Gauss–Newton on the distances along the normals, with the nearest spots found anew each time.
    p, weight = np.zeros(9), np.sqrt(min(1, _MOST_POINTS / max(len(shape), 1))) / _ON_SCALP
    for _ in range(_ROUNDS):
        now, rows, misses = placed(p), [np.diag(1 / _SPREAD)], [-p / _SPREAD]
        slopes = [(placed(p + step) - now) @ np.linalg.inv(now) / 1e-6 for step in 1e-6 * np.eye(9)]
        if len(shape):
            heights, normals = scalp.through(now).offsets(shape)
            weights = weight / np.hypot(1, heights / _ON_SCALP) ** 0.5 * (abs(heights) < _STRAY)
            along = np.column_stack([(moved(s, shape) * normals).sum(axis=1) for s in slopes])
            rows, misses = [*rows, weights[:, None] * along], [*misses, weights * heights]
        if landmarks is not None:
            there = moved(now, own)
            rows.append(np.column_stack([moved(s, there).ravel() for s in slopes]) / _AT_LANDMARK)
            misses.append((landmarks - there).ravel() / _AT_LANDMARK)
        p += np.linalg.lstsq(np.vstack(rows), np.concatenate(misses))[0]
    return placed(p), moved(placed(p), scalp.points), scalp.triangles
