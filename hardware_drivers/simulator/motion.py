"""A head that moves in its helmet, the coils that it carries, and a worn helmet that sways."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from hardware_drivers.simulator.helmets import ORIGIN
from hardware_drivers.simulator.settings import MoveSettings, SimulatorSettings
from hardware_drivers.simulator.sources import Group, band_noise, magnet_field
from rtmeg.errors import InputError
from rtmeg.sensors.array import HeadCoil
from rtmeg.sensors.coils import Coils
from rtmeg.types import Matrix, Vector

_KNOTS = 25  # per second, between which a moving head's fields are interpolated
_SCALP, _CLEARANCE = 0.08, 0.005  # m: the coils from the centre, and from the nearest sensor
_COIL_DIRECTIONS = np.array(
    [(-0.5, 0.8, 0.35), (0.55, 0.75, 0.4), (0.85, -0.35, 0.3), (-0.8, -0.45, 0.35), (0, -0.2, 1)]
)
_NECK = np.array([0.0, 0.0, -0.1])  # from the centre
_SWAY_BAND = 0.1, 2.0  # Hz
_REMNANT_SCALE = 1.0  # m over which the remnant field changes by its own size


def rotations(turns: Matrix) -> Matrix:
    """Matrices, (n, 3, 3), of rotation vectors in radians."""
    cross = np.cross(np.eye(3), turns[:, None])
    angle = np.linalg.norm(turns, axis=1)[:, None, None] / np.pi
    return np.eye(3) + np.sinc(angle) * cross + np.sinc(angle / 2) ** 2 / 2 * cross @ cross


def course(moves: Sequence[MoveSettings]) -> Callable[[Vector], Matrix]:
    """Gives the head's shift and rotation vector from its start, (n, 6). The moves add up."""
    table = [(move.start, move.duration, *move.shift, *np.radians(move.turn)) for move in moves]
    starts, durations, steps = np.split(np.reshape(table, (-1, 8)), [1, 2], axis=1)

    def displacements(times: Vector) -> Matrix:
        shares = np.sin(np.pi / 2 * np.clip((times - starts) / durations, 0, 1)) ** 2
        # Summed in one order, so that a head at rest is at exactly one place.
        return (shares[:, :, None] * steps[:, None]).sum(axis=0)

    return displacements


def poses(moves: Sequence[MoveSettings], times: Vector, first: Matrix) -> Matrix:
    """The transforms from device to head, (n, 4, 4)."""
    moved, back = course(moves)(times), np.tile(np.eye(4), (len(times), 1, 1))
    back[:, :3, :3] = rotations(-moved[:, 3:])
    back[:, :3, 3] = ORIGIN - np.einsum("nij,nj->ni", back[:, :3, :3], ORIGIN + moved[:, :3])
    return back @ first


def head_coils(settings: SimulatorSettings) -> tuple[HeadCoil, ...]:
    directions = _COIL_DIRECTIONS / np.linalg.norm(_COIL_DIRECTIONS, axis=1, keepdims=True)
    pairs = zip(settings.coils, (ORIGIN + _SCALP * directions).tolist(), strict=False)
    return tuple(HeadCoil(frequency, tuple(position)) for frequency, position in pairs)


def coil_tones(settings: SimulatorSettings, sensors: Coils) -> Group:
    """What `sensors`, placed from the head's centre, read of its coils."""
    places = np.array([coil.position for coil in head_coils(settings)]) - ORIGIN
    patterns = [magnet_field(sensors, at, settings.coil_moment * at / _SCALP) for at in places]
    speeds = 2 * np.pi * np.array(settings.coils)[:, None]
    return Group(np.column_stack(patterns), lambda times: np.sin(speeds * times))


class MovingHead:
    """The fields of what the head holds. `scene` gives them for sensors placed from its centre."""

    def __init__(
        self,
        moves: Sequence[MoveSettings],
        sensors: Coils,
        scene: Callable[[Coils], Callable[[Vector], Matrix]],
    ) -> None:
        self._course, self._sensors = course(moves), sensors
        self._scene = lru_cache(4)(lambda moved: scene(self._seen_from(np.array(moved))))
        ends = np.array([move.start + move.duration for move in moves])
        for moved in self._course(ends):
            if np.linalg.norm(self._seen_from(moved).points, axis=1).min() < _SCALP + _CLEARANCE:
                raise InputError(
                    f"[source] moves shift the head by {moved[:3].round(4).tolist()} m, into the "
                    "helmet. Shorten them, or move the head down."
                )

    def _seen_from(self, moved: Vector) -> Coils:
        turn, sensors = rotations(moved[None, 3:])[0], self._sensors
        return Coils((sensors.points - moved[:3]) @ turn, sensors.normals @ turn, sensors.bounds)

    def __call__(self, times: Vector) -> Matrix:
        out = np.zeros((len(self._sensors.bounds) - 1, len(times)))
        before = np.floor(times * _KNOTS)
        knots = np.union1d(before, before + 1)
        weights: dict[tuple[float, ...], Vector] = {}  # a head at rest needs only one scene
        for knot, moved in zip(knots, self._course(knots / _KNOTS), strict=True):
            share = np.maximum(1 - np.abs(times * _KNOTS - knot), 0)
            weights[tuple(moved)] = weights.get(tuple(moved), 0) + share
        for key, share in weights.items():
            near = share > 0
            out[:, near] += share[near] * self._scene(key)(times[near])
        return out


def sway(settings: SimulatorSettings, sensors: Coils, rng: np.random.Generator) -> Group:
    """The change that turning about the neck makes in the remnant field and its gradient."""
    field, gradient = rng.standard_normal(3), rng.standard_normal((3, 3))
    gradient = gradient + gradient.T - 2 * np.trace(gradient) / 3 * np.eye(3)
    field *= settings.remnant / np.linalg.norm(field)
    gradient *= settings.remnant / _REMNANT_SCALE / np.linalg.norm(gradient, 2)
    slopes = (sensors.normals[:, :, None] * (sensors.points - _NECK)[:, None]).reshape(-1, 9)
    angles = band_noise(rng, 3, *_SWAY_BAND)

    def waves(times: Vector) -> Matrix:
        turns = rotations(np.radians(settings.sway) * angles(times).T)
        turned = turns.transpose(0, 2, 1) @ gradient @ turns - gradient
        return np.vstack([(field @ turns - field).T, turned.reshape(-1, 9).T])

    return Group(sensors.integrate(np.hstack([sensors.normals, slopes])), waves)
