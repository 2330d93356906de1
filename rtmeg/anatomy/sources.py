"""Source spaces within the skull, and the table from which the dipole fit interpolates."""

import numpy as np

from rtmeg.anatomy.cache import Arrays, cached, digest
from rtmeg.anatomy.conductor import Conductor
from rtmeg.anatomy.fields import Fields
from rtmeg.anatomy.surface import Surface
from rtmeg.errors import InputError
from rtmeg.localize.skull import MARGIN, SPACING, Skull
from rtmeg.localize.space import Sensors, SourceSpace, check_spacing, choose_sensors
from rtmeg.physics.sphere import lead_field
from rtmeg.sensors.array import SensorArray
from rtmeg.types import Indices, Matrix, Vector

_TABLED = 0.003  # m under the skull; any nearer, the model's own triangles show in the field
_BATCH = 1024


def skull_grid(
    conductor: Conductor, array: SensorArray, spacing: float, sensors: Sensors
) -> SourceSpace:
    """A cubic grid along the axes of the head frame."""
    picks, skull = choose_sensors(array, sensors), conductor.skull
    radius = float(np.cbrt(np.vdot(skull.areas, skull.points) / (4 * np.pi))) - MARGIN
    check_spacing(array, radius, spacing)
    fields = _fields(conductor, array, picks)

    def make() -> Arrays:
        points = _lattice(skull, spacing).reshape(-1, 3)
        points = points[skull.heights(points) <= -MARGIN]
        return points, fields(points).transpose(2, 0, 1)

    points, lead = cached("grid", digest(fields.key, spacing), make)
    return SourceSpace.free(points, picks, lead, spacing)


def skull_region(
    conductor: Conductor, array: SensorArray, points: Matrix, spacing: float, name: str
) -> SourceSpace:
    """Those of `points` that may be sources."""
    picks, heights = choose_sensors(array, None), conductor.skull.heights(points)
    if heights.min() > -MARGIN:
        where = f"{1e3 * abs(heights.min()):.1f} mm {'out' if heights.min() > 0 else 'in'}side"
        raise InputError(
            f"The region {name} is empty: sources lie at least {1e3 * MARGIN:g} mm inside the skull, "
            f"and its deepest point is {where}. Positions are in metres, in the head frame."
        )
    points, fields = points[heights <= -MARGIN], _fields(conductor, array, picks)
    (lead,) = cached(
        "region", digest(fields.key, points), lambda: [fields(points).transpose(2, 0, 1)]
    )
    return SourceSpace.free(points, picks, lead, spacing)


def skull_table(conductor: Conductor, array: SensorArray, origin: Vector) -> Skull:
    """For the located magnetic channels, and the sphere at `origin`."""
    fields, skull = Fields(conductor, array, np.zeros(0, np.intp)), conductor.skull

    def make() -> Arrays:
        from scipy.ndimage import distance_transform_edt

        nodes = _lattice(skull, SPACING)
        depths = -skull.heights(nodes.reshape(-1, 3)).reshape(nodes.shape[:3])
        tabled = depths >= _TABLED
        points = nodes[tabled]
        values = fields(points, np.float32)[:, :, fields.magnetic]
        for start in range(0, len(points), _BATCH):
            sphere = lead_field(array, origin, points[start : start + _BATCH])[fields.magnetic]
            values[start : start + _BATCH] -= sphere.transpose(1, 2, 0)
        nearest = distance_transform_edt(~tabled, return_distances=False, return_indices=True)
        rows = (tabled.cumsum().reshape(tabled.shape) - 1)[tuple(nearest)]
        return nodes[0, 0, 0] - origin, depths, rows, values

    corner, depths, rows, values = cached("table", digest(fields.key, origin), make)
    return Skull(corner, depths, rows, values)


def _fields(conductor: Conductor, array: SensorArray, picks: Indices) -> Fields:
    return Fields(conductor, array, np.intersect1d(picks, array.of_kind("eeg")))


def _lattice(skull: Surface, spacing: float) -> Matrix:
    """The multiples of `spacing` in the box around the skull, (nx, ny, nz, 3)."""
    ends = np.floor(skull.points.min(axis=0) / spacing), np.ceil(skull.points.max(axis=0) / spacing)
    lines = [spacing * np.arange(low, high + 1) for low, high in zip(*ends, strict=True)]
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
