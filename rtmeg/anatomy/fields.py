"""Lead fields from a solved boundary-element model (Geselowitz 1970; Mosher, Leahy and Lewis 1999).

A dipole's potential in an endless medium, taken at the surfaces' points, gives through the solution
the true potential there. Electrodes read it. Coils see the dipole itself and, for the volume
currents, one more at each point, along the normal and as strong as the potential.
"""

from functools import cached_property

import numpy as np

from rtmeg.anatomy import progress
from rtmeg.anatomy.cache import digest
from rtmeg.anatomy.conductor import Conductor
from rtmeg.errors import InputError
from rtmeg.physics.sphere import MU0_4PI
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.coils import coils_of
from rtmeg.types import Indices, Matrix

_BATCH = 128  # dipoles
_STEPS = 5  # in which progress is told


class Fields:
    """What the located magnetic channels, and the `electrodes`, read of dipoles in a conductor.

    The conductor and all positions are in the head frame.
    """

    def __init__(self, conductor: Conductor, array: SensorArray, electrodes: Indices) -> None:
        if len(electrodes) and len(conductor.surfaces) < 3:
            raise InputError(
                "EEG needs a head model of three layers, but [head] bem has only the inner skull. "
                'Give one with the outer skull and the scalp too, or set sensors = "meg".'
            )
        self._conductor = conductor if len(electrodes) else conductor.for_meg()
        self._points = np.vstack([surface.points for surface in self._conductor.surfaces])
        self._channels, self._electrodes = len(array), electrodes
        self._places = array.head_loc[electrodes, :3]
        self.magnetic = array.picks(*FIELD_KINDS, located=True)
        self._coils = coils_of(array, self.magnetic, accurate=True) if len(self.magnetic) else None
        coils = vars(self._coils).values() if self._coils else ()
        layout = len(array), self.magnetic, electrodes, self._places, *coils
        self.key = digest(self._conductor.key, self._points, *layout)

    def __call__(self, positions: Matrix, dtype: type = float) -> Matrix:
        """Each channel's reading per unit moment, (positions, 3, channels)."""
        transfer = self._transfer
        lead: Matrix = np.empty((len(positions), 3, self._channels), dtype)
        for start in range(0, len(positions), _BATCH):
            if len(positions) > _STEPS * _BATCH:
                done = _STEPS * start // len(positions) / _STEPS
                progress.report(f"Head model: lead fields of {len(positions)} sources, {done:.0%}.")
            part = positions[start : start + _BATCH]
            potentials = _inverse_square(part, self._points).reshape(3 * len(part), -1)
            lead[start : start + _BATCH] = (potentials @ transfer).reshape(len(part), 3, -1)
            if self._coils:
                lead[start : start + _BATCH, :, self.magnetic] += self._primary(part)
        return lead

    def _primary(self, positions: Matrix) -> Matrix:
        """The field without volume currents, (positions, 3, magnetic channels)."""
        assert self._coils
        x, y, z = _inverse_square(positions, self._coils.points).transpose(1, 0, 2)
        u, v, w = (MU0_4PI * self._coils.normals.T).astype(np.float32)
        crossed = np.stack([y * w - z * v, z * u - x * w, x * v - y * u], axis=1)
        return np.add.reduceat(crossed, self._coils.bounds[:-1], axis=2)

    @cached_property
    def _transfer(self) -> Matrix:
        """From `_inverse_square` at the points to the channels, (points, channels)."""
        surfaces, inner = self._conductor.surfaces, np.array(self._conductor.conductivities)
        outer, counts = np.r_[0.0, inner[:-1]], [len(surface.points) for surface in surfaces]
        reads = np.zeros((self._channels, len(self._points)), np.float32)
        if self._coils:
            moments = np.vstack([s.areas for s in surfaces])
            moments *= np.repeat(outer - inner, counts)[:, None]
            for start in range(0, len(moments), _BATCH):
                part = slice(start, start + _BATCH)
                fields = self._primary(self._points[part])
                reads[self.magnetic, part] = np.einsum("pi,pic->cp", moments[part], fields)
        if len(self._electrodes):
            corners, weights = surfaces[0].nearest(self._places)
            reads[self._electrodes[:, None], corners] = weights
        scale = np.repeat(1 / (2 * np.pi * (inner + outer)), counts)
        return (reads @ self._conductor.solution() * scale).T.astype(np.float32, order="C")


def _inverse_square(sources: Matrix, points: Matrix) -> Matrix:
    """`d / |d|³` for the way `d` from each source to each point, (sources, 3, points)."""
    ways = points.T.astype(np.float32, order="C") - sources.astype(np.float32)[:, :, None]
    squares = np.einsum("sip,sip->sp", ways, ways)
    ways /= (squares * np.sqrt(squares))[:, None]
    return ways
