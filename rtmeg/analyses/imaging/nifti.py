"""A run's saved source maps as one NIfTI file, which lies over the person's MRI in any viewer."""

from pathlib import Path

import numpy as np

from rtmeg.anatomy.person import Person
from rtmeg.anatomy.volume import import_nibabel, shift
from rtmeg.errors import InputError
from rtmeg.text.decoding import reading
from rtmeg.text.tables import read_rows
from rtmeg.types import Indices, Matrix

_MOST_VALUES = 1 << 28  # a gigabyte
_ON_GRID = 0.01  # of a step
_SCANNER, _ALIGNED = 1, 2  # NIfTI's codes for a frame


def write_nifti(folder: Path, person: Person | None, out: Path, mean: bool) -> str:
    """One volume for each map or, with `mean`, one for all. Returns the name of its frame."""
    import mne

    nibabel, saved = import_nibabel(), folder / "sources-vl.stc"
    if not saved.is_file():
        raise InputError(f"{folder} holds no maps on a grid. Run it with [imaging] save = true.")
    if not out.name.endswith((".nii", ".nii.gz")):
        raise InputError(f"The name {out} must end in .nii or .nii.gz.")
    with reading(saved, "source maps"):
        maps = mne.read_source_estimate(saved)
        rows = read_rows(folder / "source_space.tsv")
        cells, affine = _grid(
            np.array([[row[axis] for axis in "xyz"] for row in rows], dtype=float)
        )
    values = np.nan_to_num(maps.data)
    if mean:  # maps that were skipped or failed are zero throughout
        values = values.sum(axis=1, keepdims=True) / max(1, values.any(axis=0).sum())
    shape = (*(cells.max(axis=0) + 1), values.shape[1])
    if np.prod(shape) > _MOST_VALUES or shape[3] >= 1 << 15:
        raise InputError(f"{shape[3]} maps are too many for one NIfTI file. Add --mean.")
    volumes = np.zeros(shape, np.float32)
    volumes[tuple(cells.T)] = values
    frame, code = "the frame of x, y and z, since the run has no [head] trans", _ALIGNED
    if person:
        frame, affine = (
            "FreeSurfer's surface RAS, since the run has no [head] mri",
            person.to_mri @ affine,
        )
    if person and person.centre is not None:
        frame, code, affine = (
            "the scanner's frame of the MRI",
            _SCANNER,
            shift(person.centre) @ affine,
        )
    image = nibabel.Nifti1Image(
        volumes[..., 0] if mean else volumes, np.diag([1e3, 1e3, 1e3, 1]) @ affine
    )
    image.set_sform(image.affine, code)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4], image.header["toffset"] = maps.tstep, maps.tmin
    nibabel.save(image, out)
    return frame


def _grid(points: Matrix) -> tuple[Indices, Matrix]:
    """The cell of each point on a cubic grid, and the transform from cells to points."""
    from scipy.spatial import KDTree

    distances, neighbours = KDTree(points).query(points, 7)
    step = float(np.median(distances[:, 1]))
    # Six neighbours at one step lie along the grid's axes, which a forward solution's are turned from.
    inner = int(distances[:, 6].argmin())
    ways = points[neighbours[inner, 1:]] - points[inner]
    first = ways[ways[:, 0].argmax()]
    across = ways[np.abs(ways @ first) < step**2 / 2]
    second = across[across[:, 1].argmax()] if len(across) else first
    axes = np.column_stack([first, second, np.cross(first, second) / step])
    cells = (points - points[0]) @ np.linalg.pinv(axes).T
    whole = np.rint(cells - cells.min(axis=0)).astype(np.intp)
    affine = np.eye(4)
    affine[:3] = np.linalg.lstsq(np.column_stack([whole, np.ones(len(whole))]), points)[0].T
    if np.abs(whole @ affine[:3, :3].T + affine[:3, 3] - points).max() > _ON_GRID * step:
        raise InputError("The run's sources do not lie on a grid, so they make no NIfTI volume.")
    return whole, affine
