"""An MRI or a segmentation, placed in FreeSurfer's surface RAS, which is "the MRI's frame" here."""

from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from rtmeg.anatomy.surface import moved
from rtmeg.errors import InputError
from rtmeg.text.decoding import reading
from rtmeg.types import Matrix, Vector

_TO_METRES = np.diag([1e-3, 1e-3, 1e-3, 1.0])


def import_nibabel() -> Any:
    try:
        return import_module("nibabel")
    except ImportError:
        raise InputError(
            "MRIs, atlases, NIfTI files and FreeSurfer's surfaces need nibabel, which is the extra "
            '"mri". Install it with: pip install "rtmeg[mri]"'
        ) from None


def shift(by: Vector) -> Matrix:
    transform = np.eye(4)
    transform[:3, 3] = by
    return transform


@dataclass(frozen=True, eq=False)
class Volume:
    """`voxels` with the transform from their indices to the MRI's frame, in metres."""

    voxels: Matrix
    to_mri: Matrix

    @cached_property
    def from_mri(self) -> Matrix:
        return np.linalg.inv(self.to_mri)

    def plane(self, middle: Vector, right: int, up: int, steps: Vector) -> Matrix:
        """The voxels at `steps` from a point along two axes, (up, right); zero beyond the volume."""
        start, steps = moved(self.from_mri, middle) + 0.5, steps.astype(np.float32)
        indices, within = [], np.ones((len(steps), len(steps)), bool)
        for first, way, size in zip(
            start.tolist(), self.from_mri.tolist(), self.voxels.shape, strict=False
        ):
            at = (first + way[up] * steps)[:, None] + way[right] * steps
            within &= (at >= 0) & (at < size)
            indices.append(at.astype(np.intp))
        flat = np.ravel_multi_index(indices, self.voxels.shape, mode="clip", order="F")
        return self.voxels.ravel(order="F")[flat] * within


def _open(path: Path, what: str) -> Any:
    nibabel = import_nibabel()
    with reading(path, what):
        image = (
            nibabel.squeeze_image(nibabel.load(path)) if ".nii" in path.name else nibabel.load(path)
        )
        header = image.header
        unplaced = "sform_code" in header and not (header["sform_code"] or header["qform_code"])
    if len(image.shape) != 3:
        raise InputError(f"The {what} {path} has {len(image.shape)} dimensions. Give one volume.")
    if unplaced:
        raise InputError(
            f"The {what} {path} does not say which side is left: it has neither a qform nor an "
            "sform. Convert it again from the scanner's files."
        )
    return image


def scanner_centre(path: Path, what: str) -> Vector:
    """The middle of a volume in the scanner's frame (m). FreeSurfer puts its origin there."""
    image = _open(path, what)
    return moved(_TO_METRES @ image.affine, np.array(image.shape) / 2)


def read_volume(path: Path, what: str, centre: Vector) -> Volume:
    """`centre` is the origin of the MRI's frame in the scanner's."""
    image = _open(path, what)
    with reading(path, what):
        voxels = np.asfortranarray(np.nan_to_num(np.asarray(image.dataobj)))
    return Volume(voxels, shift(-centre) @ _TO_METRES @ image.affine)
