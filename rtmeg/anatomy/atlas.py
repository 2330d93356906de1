"""The names of the regions in a segmentation, and the way to MNI coordinates."""

import re
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from rtmeg.anatomy.surface import moved
from rtmeg.anatomy.volume import Volume, read_volume
from rtmeg.errors import InputError, suggestion
from rtmeg.text.decoding import read_text
from rtmeg.text.delimited import numbers, read_table
from rtmeg.types import Matrix, Vector

UNKNOWN = "Unknown"  # FreeSurfer's name for no region
_SIDES_APART = 0.015  # m between the middles of all left regions and all right ones, at least


def mne_data() -> Path:
    """The folder of the files that come with MNE, found without the second that importing it takes."""
    spec = find_spec("mne")
    assert spec and spec.origin
    return Path(spec.origin).parent / "data"


@dataclass(frozen=True, eq=False)
class Atlas:
    """`names` are those of the labels that occur in `labels`."""

    labels: Volume
    names: dict[int, str]

    def name_at(self, x: float, y: float, z: float) -> str:
        """The region at a point given in voxels."""
        voxels, (i, j, k) = self.labels.voxels, (round(x), round(y), round(z))
        a, b, c = voxels.shape
        inside = 0 <= i < a and 0 <= j < b and 0 <= k < c
        return self.names.get(voxels.item(i, j, k), UNKNOWN) if inside else UNKNOWN

    def points(self, name: str) -> Matrix:
        """The middles of a region's voxels, in the MRI's frame."""
        wanted = [label for label, own in self.names.items() if own.lower() == name.lower()]
        if not wanted:
            raise InputError(
                f'[head] atlas has no region "{name}". {suggestion(name, self.names.values())}'
            )
        return moved(self.labels.to_mri, np.argwhere(np.isin(self.labels.voxels, wanted)))

    def sample(self) -> tuple[Matrix, Vector]:
        """Labelled points a few millimetres apart, in the MRI's frame, and their labels."""
        step = max(1, round(0.006 / np.linalg.norm(self.labels.to_mri[:3, 0])))
        some = self.labels.voxels[::step, ::step, ::step]
        return moved(self.labels.to_mri, step * np.argwhere(some)), some[some != 0]


def read_atlas(path: Path, centre: Vector, table: Path | None = None) -> Atlas:
    """Names come from the `table`, or else are FreeSurfer's."""
    volume = read_volume(path, "atlas", centre)
    flat = volume.voxels.ravel(order="K")
    present = np.unique(flat[np.r_[True, flat[1:] != flat[:-1]]])
    if (present != np.rint(present)).any() or not present.any():
        raise InputError(f"The atlas {path} holds no whole-numbered labels. Give a segmentation.")
    known = _own_names(table) if table else _freesurfer_names()
    labels = [int(label) for label in present if label]
    atlas = Atlas(volume, {label: known.get(label, f"label {label}") for label in labels})
    if not (table or (known.keys() >= set(labels) and _sides_agree(atlas))):
        raise InputError(
            f"The labels of the atlas {path} are not FreeSurfer's, or its left and right are "
            "swapped. Give [head] atlas_names, a table with the columns index and name."
        )
    return atlas


def _sides_agree(atlas: Atlas) -> bool:
    points, labels = atlas.sample()
    left, right = (
        points[np.isin(labels, [n for n, name in atlas.names.items() if re.search(side, name)]), 0]
        for side in (r"^Left|[-_]lh[-_]", r"^Right|[-_]rh[-_]")
    )
    return not (len(left) and len(right)) or right.mean() - left.mean() > _SIDES_APART


def _freesurfer_names() -> dict[int, str]:
    text = (mne_data() / "FreeSurferColorLUT.txt").read_text(encoding="utf-8")
    return {int(label): name for label, name in re.findall(r"(?m)^ *(\d+)\s+(\S+)", text)}


def _own_names(path: Path) -> dict[int, str]:
    header, body = read_table(path, "region names", lambda row: {"index", "name"} <= set(row.keys))
    if not header:
        raise InputError(f"The region names {path} need a header with the columns index and name.")
    index, name, names = header.keys.index("index"), header.keys.index("name"), {}
    for row in body:
        (label,) = numbers(row, [index], path)
        if not (float(label).is_integer() and row.at(name)):
            raise InputError(
                f"Line {row.line} of the region names {path} lacks an index or a name."
            )
        names[int(label)] = row.at(name)
    return names


def read_talairach(path: Path) -> Matrix:
    """From the scanner's frame to MNI305, in metres."""
    text = read_text(path, "Talairach transform")
    found = re.search(r"Linear_Transform\s*=([^;]*);", text)
    try:
        rows = np.array(found[1].split() if found else (), dtype=float).reshape(3, 4)
    except ValueError:
        rows = np.zeros((3, 4))
    if not (np.isfinite(rows).all() and 0.2 < np.linalg.det(rows[:, :3]) < 10):
        raise InputError(
            f"The Talairach transform {path} holds no Linear_Transform of three rows of four "
            "numbers. Mend it, or move it away to do without MNI coordinates."
        )
    return np.vstack([rows * [1, 1, 1, 1e-3], [0, 0, 0, 1]])
