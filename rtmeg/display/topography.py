"""From channels to a flat map of the head: what to show at each site, and between sites."""

from collections.abc import Iterable

import numpy as np

from rtmeg.sensors.array import SensorArray
from rtmeg.types import Indices, Matrix, Vector

PIXELS = 96
FEWEST_SITES = 4
_SAME_SITE = 0.008
_NEARLY_RADIAL = 0.7
_SMOOTHING = 1e-4


def mapped_kind(array: SensorArray, preferred: str) -> str | None:
    """The kind of channel to map: `preferred` if it can be, else the first that can."""
    kinds = sorted(("mag", "grad", "eeg"), key=lambda kind: kind != preferred)
    return next((k for k in kinds if len(array.picks(k, located=True)) >= FEWEST_SITES), None)


class Topography:
    """The good, located channels of one kind, seen from above in the unit disc.

    Vector magnetometers at one site are combined into the outward radial field, and planar
    gradiometers into the gradient's magnitude. `points` is (sites, 2), with +y up.
    """

    def __init__(self, array: SensorArray, kind: str, origin: Vector, bads: Iterable[str]) -> None:
        self.picks = array.picks(kind, located=True, bads=bads)
        self.signed = kind != "grad"
        vector = kind == "mag" and array.bias is None
        self.quantity = {"grad": "Planar gradient", "eeg": "Potential"}.get(
            kind, "Radial field" if vector else "Field along the bias"
        )
        loc = array.head_loc[self.picks]
        rows, directions = [], []
        for members in _sites(loc[:, :3]):
            radial = loc[members, :3].mean(axis=0) - origin
            radial /= np.linalg.norm(radial) or 1.0
            row = np.zeros(len(self.picks))
            if vector:
                row[members] = _radial_weights(loc[members, 9:], radial)
            else:
                row[members] = 1 / len(members) if self.signed else 1.0
            if row.any():
                rows.append(row)
                directions.append(radial)
        self._weights = np.array(rows).reshape(len(rows), len(self.picks))
        self.points = _flatten(np.array(directions).reshape(-1, 3))
        self._pattern = np.zeros(len(self.picks))
        if self.usable:
            self._spline, self.coverage = _interpolation(self.points)

    @property
    def usable(self) -> bool:
        return len(self.points) >= FEWEST_SITES

    def site_values(self, window: Matrix) -> Vector:
        """Per site, the RMS amplitude of the dominant pattern of a finite window, (picks, n).

        The pattern's sign is arbitrary, and is chosen to match the one before.
        """
        window = window - window.mean(axis=1, keepdims=True)
        course = window[np.einsum("ij,ij->i", window, window).argmax()]
        for _ in range(12):
            course = (window @ course) @ window
            course /= np.linalg.norm(course) or 1.0
        pattern = window @ course / np.sqrt(window.shape[1])
        self._pattern = pattern = -pattern if pattern @ self._pattern < 0 else pattern
        return self._weights @ pattern if self.signed else np.sqrt(self._weights @ pattern**2)

    def image(self, values: Vector) -> Matrix:
        """Site values interpolated over the square around the disc, top row first."""
        return (self._spline @ values.astype(np.float32)).reshape(PIXELS, PIXELS)


def _sites(positions: Matrix) -> list[Indices]:
    free = np.ones(len(positions), dtype=bool)
    sites = []
    for i, position in enumerate(positions):
        if free[i]:
            near = np.linalg.norm(positions - position, axis=1) < _SAME_SITE
            sites.append(np.flatnonzero(free & near))
            free &= ~near
    return sites


def _radial_weights(axes: Matrix, radial: Vector) -> Vector:
    """Weights for the measured direction nearest to `radial`; zero if none is near."""
    weights = radial @ np.linalg.pinv(axes, rtol=0.1)
    reach = np.linalg.norm(weights @ axes)
    return weights / reach if reach > _NEARLY_RADIAL else 0 * weights


def _flatten(directions: Matrix) -> Matrix:
    """Azimuthal equidistant projection about +z into the unit disc."""
    polar = np.arccos(directions[:, 2].clip(-1, 1))
    azimuth = np.arctan2(directions[:, 1], directions[:, 0])
    rim = 1.06 * polar.max(initial=np.pi / 2)
    return (polar / rim)[:, None] * np.column_stack([np.cos(azimuth), np.sin(azimuth)])


def _interpolation(points: Matrix) -> tuple[Matrix, Matrix]:
    """A thin-plate spline as (pixels, sites), and opacity that falls to 0 away from the sites."""

    def distances(at: Matrix) -> Matrix:
        return np.hypot(at[:, :1] - points[:, 0], at[:, 1:] - points[:, 1])

    def basis(at: Matrix, r: Matrix) -> Matrix:
        return np.hstack([r**2 * np.log(r + 1e-12), np.ones((len(at), 1)), at])

    n, between = len(points), distances(points)
    system = np.zeros((n + 3, n + 3))
    system[:n] = basis(points, between) + _SMOOTHING * np.eye(n, n + 3)
    system[n:, :n] = system[:n, n:].T
    ticks = (np.arange(PIXELS) + 0.5) * 2 / PIXELS - 1
    grid = np.column_stack([np.tile(ticks, PIXELS), np.repeat(-ticks, PIXELS)])
    to_sites = distances(grid)
    spline = basis(grid, to_sites) @ np.linalg.pinv(system)[:, :n]
    spacing = max(np.median(np.sort(between, axis=1)[:, 2]), 0.02)
    coverage = (4 - 3 * to_sites.min(axis=1) / spacing).clip(0, 1)
    return spline.astype(np.float32), coverage.reshape(PIXELS, PIXELS)
