"""A source's position in the terms of the person's anatomy, as columns of a table."""

from math import isfinite, nan

import numpy as np

from rtmeg.anatomy.atlas import Atlas
from rtmeg.anatomy.columns import MNI, MRI
from rtmeg.types import Json, Matrix


class Places:
    """`to_mri` and `to_mni` start from the head frame."""

    def __init__(self, to_mri: Matrix, to_mni: Matrix | None, atlas: Atlas | None) -> None:
        self._atlas, self._names = atlas, (*MRI, *(() if to_mni is None else MNI))
        transforms = to_mri, to_mni, atlas.labels.from_mri @ to_mri if atlas else None
        self._all = np.vstack([transform[:3] for transform in transforms if transform is not None])

    def __call__(self, values: Json) -> Json:
        """The further columns for a row with `x y z`, which may be NaN."""
        x, y, z = values["x"], values["y"], values["z"]
        found = isfinite(x + y + z)
        numbers = self._all.dot((x, y, z, 1.0)).tolist() if found else [nan] * len(self._all)
        more: Json = dict(zip(self._names, numbers, strict=False))
        if self._atlas:
            more["region"] = self._atlas.name_at(*numbers[-3:]) if found else ""
        return more
