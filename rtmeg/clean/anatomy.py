"""Where a field pattern comes from: the brain, the chest or the eyes.

Timing cannot tell a heartbeat from a response that is evoked once a second, but the field can.
Each part of the body is a grid of candidate sources, and the part that explains most wins.
"""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.coils import coils_of
from rtmeg.sensors.head import Head
from rtmeg.sensors.operator import Operator
from rtmeg.types import Matrix, Vector

# Metres from the centre of an adult head, with x to the right, y forward and z up.
_CHEST = list(product((-0.1, 0.0, 0.1), (-0.06, 0.04, 0.14), (-0.22, -0.3, -0.42)))
_EYES = list(product((-0.033, 0.033), (0.07, 0.082, 0.094), (-0.055, -0.04, -0.025, -0.01)))
_BRAIN_RADIUS, _BRAIN_SPACING, _BRAIN_FLOOR = 0.08, 0.016, -0.045
_ORBIT = 0.02  # no brain lies this near to an eye
FEWEST_CHANNELS = 30  # with fewer, the parts of the body explain each other's fields


def resolves_body(array: SensorArray) -> bool:
    return len(array.picks("mag", "grad", located=True)) >= FEWEST_CHANNELS


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Fields of candidate sources as a step receives them, each (channels, sources, 3)."""

    brain: Matrix
    heart: Matrix
    blink: Matrix

    @classmethod
    def of(cls, array: SensorArray) -> Self:
        from rtmeg.physics.sphere import lead_field

        head = Head.fit(array)
        radius = min(head.radius, _BRAIN_RADIUS)
        eyes = np.array(_EYES) * radius / _BRAIN_RADIUS
        axis = (np.arange(-5, 5) + 0.5) * _BRAIN_SPACING * radius / _BRAIN_RADIUS
        grid = np.array(list(product(axis, repeat=3)))
        clear = np.linalg.norm(grid[:, None] - eyes, axis=2).min(axis=1) > _ORBIT
        grid = grid[clear & (np.linalg.norm(grid, axis=1) < radius) & (grid[:, 2] > _BRAIN_FLOOR)]
        eyes += head.origin
        return cls(
            lead_field(array, head.origin, head.origin + grid),
            _loop_fields(array, head.origin + np.array(_CHEST)),
            np.hstack([lead_field(array, head.origin, eyes), _loop_fields(array, eyes)]),
        )

    def through(self, operator: Operator) -> Self:
        parts = (self.brain, self.heart, self.blink)
        return type(self)(*(operator.apply(p.reshape(len(p), -1)).reshape(p.shape) for p in parts))


def _loop_fields(array: SensorArray, positions: Matrix) -> Matrix:
    """Fields of magnetic dipoles, which is how a closed current looks from a distance."""
    picks = array.picks(*FIELD_KINDS, located=True)
    coils = coils_of(array, picks)
    r, normals = coils.points[:, None] - positions, coils.normals[:, None]
    squared = (r * r).sum(axis=2, keepdims=True)
    at_points = (
        3 * r * (r * normals).sum(axis=2, keepdims=True) / squared - normals
    ) / squared**1.5
    fields = np.zeros((len(array), len(positions), 3))
    fields[picks] = np.add.reduceat(at_points, coils.bounds[:-1], axis=0)
    return fields


def source_bases(fields: Matrix, whitener: Matrix) -> Matrix:
    """Orthonormal rows that span each source's whitened fields, (sources, 3, dimensions)."""
    white = (fields.reshape(len(fields), -1).T @ whitener.T).reshape(-1, 3, len(whitener))
    power, mixes = np.linalg.eigh(white @ white.transpose(0, 2, 1))
    seen = power > 1e-8 * power[:, -1:]
    scale = seen / np.sqrt(np.where(seen, power, 1.0))
    return (mixes * scale[:, None]).transpose(0, 2, 1) @ white


def explained(bases: Matrix, pattern: Vector, count: int) -> float:
    """The share of a whitened pattern's power that the best `count` sources explain together."""
    chosen: list[int] = []
    rest = pattern
    for _ in range(2 * count):  # a second round reconsiders each source given the others
        if len(chosen) == count:
            chosen.pop(0)
            rest = _unexplained(bases[chosen], pattern)
        chosen.append(int(((bases @ rest) ** 2).sum(axis=1).argmax()))
        rest = _unexplained(bases[chosen], pattern)
    return 1 - float(rest @ rest / (pattern @ pattern))


def _unexplained(bases: Matrix, pattern: Vector) -> Vector:
    columns = bases.reshape(-1, len(pattern)).T
    return pattern - columns @ np.linalg.lstsq(columns, pattern, rcond=1e-4)[0]
