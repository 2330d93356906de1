"""A closed surface of triangles, and where points lie with respect to it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from rtmeg.types import Indices, Matrix, Vector

_CANDIDATES = 6  # triangles, by the distance of their centres, among which the nearest is sought
_BATCH = 4096


def moved(transform: Matrix, points: Matrix) -> Matrix:
    """Points, (..., 3), through a 4 × 4 transform."""
    return points @ transform[:3, :3].T + transform[:3, 3]


@dataclass(frozen=True, eq=False)
class Surface:
    """`triangles` index `points` (m), anticlockwise when seen from outside."""

    points: Matrix
    triangles: Indices

    def through(self, transform: Matrix) -> Self:
        return type(self)(moved(transform, self.points), self.triangles)

    @property
    def centre(self) -> Vector:
        """The middle of the box around it."""
        return (self.points.min(axis=0) + self.points.max(axis=0)) / 2

    @property
    def closed(self) -> bool:
        edges = np.stack([self.triangles, np.roll(self.triangles, 1, axis=1)], axis=-1)
        counts = np.unique(np.sort(edges.reshape(-1, 2)), axis=0, return_counts=True)[1]
        return bool((counts == 2).all())

    @cached_property
    def areas(self) -> Matrix:
        """Each point's share of the area, along the outward normal."""
        a, b, c = self.points[self.triangles.T]
        areas = np.zeros_like(self.points)
        np.add.at(areas, self.triangles, np.cross(b - a, c - a)[:, None] / 6)
        return areas

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points[self.triangles].mean(axis=1))

    def nearest(self, points: Matrix) -> tuple[Indices, Matrix]:
        """For each point, the corners of the nearest triangle and their weights at the nearest spot."""
        corners = self.triangles[self._tree.query(points, _CANDIDATES)[1]]
        offsets = self.points[corners] - points[:, None, None]
        weights = _nearest_to_zero(offsets)
        best = np.square(np.einsum("nck,ncki->nci", weights, offsets)).sum(axis=-1).argmin(axis=1)
        return corners[np.arange(len(points)), best], weights[np.arange(len(points)), best]

    def offsets(self, points: Matrix) -> tuple[Vector, Matrix]:
        """How far each point lies outside (negative within), and the outward normal nearest to it."""
        heights, normals = np.empty(len(points)), np.empty((len(points), 3))
        for start in range(0, len(points), _BATCH):
            part = slice(start, start + _BATCH)
            corners, weights = self.nearest(points[part])
            away = points[part] - np.einsum("nk,nki->ni", weights, self.points[corners])
            normals[part] = np.einsum("nk,nki->ni", weights, self.areas[corners])
            heights[part] = np.copysign(np.linalg.norm(away, axis=1), (away * normals[part]).sum(1))
        return heights, normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def heights(self, points: Matrix) -> Vector:
        return self.offsets(points)[0]

    def section(self, axis: int, level: float) -> Matrix:
        """The lines, (n, 2, 3), in which it meets the plane where that coordinate is `level`."""
        starts = self.points[self.triangles]
        ends = np.roll(starts, 1, axis=1)
        crossing = (starts[..., axis] > level) != (ends[..., axis] > level)
        starts, ends = starts[crossing], ends[crossing]
        share = (level - starts[:, axis]) / (ends[:, axis] - starts[:, axis])
        return (starts + share[:, None] * (ends - starts)).reshape(-1, 2, 3)

    def coarser(self) -> Self | None:
        """With a quarter of the triangles, if it was made by halving edges, as FreeSurfer's are."""
        count = (len(self.points) + 6) // 4
        old = self.triangles < count
        tips = old.any(axis=1)
        if old.sum(axis=1).max() > 1 or 4 * tips.sum() != 3 * len(old):
            return None
        # A triangle with an old point cuts off that corner of the old triangle, so the edge
        # opposite that point names it, and is shared with the triangle in the middle.
        corner = {}
        for triangle, at in zip(self.triangles[tips].tolist(), old[tips].argmax(1), strict=True):
            corner[triangle[at - 1], triangle[at - 2]] = triangle[at]
        middles = self.triangles[~tips].tolist()
        edges = [((a, b), (b, c), (c, a)) for a, b, c in middles]
        triangles = np.array([[corner.get(edge, -1) for edge in three] for three in edges])
        return type(self)(self.points[:count], triangles) if triangles.min() >= 0 else None


def _nearest_to_zero(corners: Matrix) -> Matrix:
    """The weights of a triangle's corners, (..., 3, 3), at its spot nearest to zero."""
    following = np.roll(corners, -1, axis=-2)
    edges = following - corners
    normal = np.cross(edges[..., 0, :], edges[..., 1, :])[..., None, :]
    within = np.roll((np.cross(corners, following) * normal).sum(axis=-1), -1, axis=-1)
    within /= within.sum(axis=-1, keepdims=True)
    along = (-(corners * edges).sum(axis=-1) / (edges * edges).sum(axis=-1)).clip(0, 1)
    edge = np.square(corners + along[..., None] * edges).sum(axis=-1).argmin(axis=-1)[..., None]
    share, order = np.take_along_axis(along, edge, -1), np.arange(3)
    on_edge = (1 - share) * (order == edge) + share * (order == (edge + 1) % 3)
    return np.where((within >= 0).all(axis=-1, keepdims=True), within, on_edge)
