"""Three slices of the person's head along the axes of the MRI, for the window and the report."""

import numpy as np

from rtmeg.anatomy.person import Person
from rtmeg.anatomy.surface import moved
from rtmeg.types import Indices, Matrix, Vector

# The axes that point right and up, the slice's name, and its two sides. Left is on the left.
PLANES = ((0, 1, "axial", "LR"), (0, 2, "coronal", "LR"), (1, 2, "sagittal", "PA"))
_PIXEL, _CELL = 0.001, 0.004  # m, of the MRI and of a map
_BRIGHTEST = 170  # of 255, so that what is drawn on the MRI stands out
_BORDER = 0.012  # m around the inner skull
_HALF = 0.105  # m, where only the MRI says where the head is


class Slices:
    """Within a cube that reaches `half` metres from `centre`. Points are in the MRI's frame."""

    def __init__(self, person: Person) -> None:
        self.to_mri, self._mri = person.to_mri, person.mri
        skull = person.conductor.skull if person.conductor else None
        self._surfaces = [s.through(self.to_mri) for s in (skull, person.scalp) if s]
        self.centre, self.half = np.zeros(3), _HALF
        if self._mri:
            some = self._mri.voxels[::4, ::4, ::4]
            self._white = float(np.percentile(some[some > 0], 99.5)) if (some > 0).any() else 1.0
            if len(bright := 4 * np.argwhere(some > 0.2 * self._white)):
                self.centre = moved(self._mri.to_mri, bright.mean(axis=0))
        if self._surfaces:
            self.centre = self._surfaces[0].centre
            self.half = float(np.ptp(self._surfaces[0].points, axis=0).max()) / 2 + _BORDER

    @classmethod
    def of(cls, person: Person | None) -> "Slices | None":
        """None if there is nothing to draw."""
        return cls(person) if person and (person.mri or person.conductor) else None

    def placed(self, points: Matrix) -> Matrix:
        """Points of the head frame, from the cube's centre."""
        return moved(self.to_mri, points) - self.centre

    def _steps(self, size: float) -> Vector:
        count = round(2 * self.half / size)
        return self.half * ((2 * np.arange(count) + 1) / count - 1)

    def picture(self, plane: int, through: Vector) -> Matrix | None:
        """Grey bytes with the top row first, through a `placed` point. None without an MRI."""
        if not self._mri:
            return None
        (right, up, _, _), steps, middle = PLANES[plane], self._steps(_PIXEL), self.centre + through
        middle[[right, up]] = self.centre[[right, up]]
        values = self._mri.plane(middle, right, up, steps)[::-1]
        return (values * np.float32(_BRIGHTEST / self._white)).clip(0, 255).astype(np.uint8)

    def outline(self, plane: int, through: Vector) -> Matrix:
        """Lines, (n, 2, 2), where the skull and the scalp meet the slice, as right and up."""
        right, up, _, _ = PLANES[plane]
        across = 3 - right - up
        lines = [s.section(across, self.centre[across] + through[across]) for s in self._surfaces]
        lines = np.vstack([np.zeros((0, 2, 3)), *lines]) - self.centre
        return lines[(np.abs(lines) <= self.half).all(axis=(1, 2))][..., [right, up]]

    def cells(self, sources: Matrix) -> Indices:
        """For each small cell of the cube, the nearest of `sources` (head frame), or their number."""
        from scipy.spatial import KDTree

        tree, steps = KDTree(self.placed(sources)), self._steps(_CELL)
        reach = max(_CELL, 0.87 * np.median(tree.query(tree.data[::10], 2)[0][:, 1]))
        middles = np.stack(np.meshgrid(steps, steps, steps, indexing="ij"), axis=-1)
        return tree.query(middles, distance_upper_bound=reach)[1]

    def cut(self, cells: Indices, plane: int, through: Vector) -> Indices:
        """The layer of `cells` that lies over `picture`."""
        across = 3 - PLANES[plane][0] - PLANES[plane][1]
        layer = int((through[across] / self.half + 1) / 2 * len(cells))
        return cells.take(layer, across, mode="clip").T[::-1]
