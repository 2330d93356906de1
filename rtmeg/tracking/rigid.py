"""Rigid transforms as 4 × 4 matrices. A pose takes the device frame to the head frame."""

from math import atan2, copysign, hypot, sin, sqrt

import numpy as np

from rtmeg.types import Matrix, Vector

BRAIN_RADIUS = 0.07


def moved(transform: Matrix, points: Matrix) -> Matrix:
    return points @ transform[:3, :3].T + transform[:3, 3]


def inverse(transform: Matrix) -> Matrix:
    out = np.eye(4)
    out[:3, :3] = transform[:3, :3].T
    out[:3, 3] = -transform[:3, 3] @ transform[:3, :3]
    return out


def fit_rigid(points: Matrix, targets: Matrix) -> tuple[Matrix, float]:
    """The transform that brings `points` nearest to `targets`, by Kabsch's method.

    Also how far the points spread from their main axis, which is what fixes the turn about it.
    """
    here, there = points.sum(axis=0) / len(points), targets.sum(axis=0) / len(points)
    left, sizes, right = np.linalg.svd((targets - there).T @ (points - here))
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    out = np.eye(4)
    out[:3, :3] = left @ right
    out[:3, 3] = there - out[:3, :3] @ here
    return out, sqrt(sizes[1])


def from_quaternion(quaternion: Vector, shift: Vector) -> Matrix:
    """`quaternion` is (w, x, y, z), of any length."""
    w, x, y, z = quaternion / np.linalg.norm(quaternion)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    out = np.eye(4)
    out[:3, :3] += 2 * w * cross + 2 * cross @ cross
    out[:3, 3] = shift
    return out


def quaternion_of(transform: Matrix) -> Vector:
    """The rotation as a unit (w, x, y, z), with w not negative."""
    (a, b, c), (d, e, f), (g, h, i) = transform[:3, :3].tolist()
    # Each row is a multiple of the quaternion, and the largest is the most precise.
    outer = [
        [1 + a + e + i, h - f, c - g, d - b],
        [h - f, 1 + a - e - i, b + d, c + g],
        [c - g, b + d, 1 - a + e - i, f + h],
        [d - b, c + g, f + h, 1 - a - e + i],
    ]
    row = outer[max(range(4), key=lambda k: outer[k][k])]
    return np.array(row) / copysign(hypot(*row), row[0])


def displacement(before: Matrix, now: Matrix, centre: Vector) -> tuple[Vector, Vector]:
    """The shift of the head's `centre` and its rotation vector, along the head's axes `before`."""
    change = before @ inverse(now)
    quaternion = quaternion_of(change)
    sine = hypot(*quaternion[1:])
    turn = quaternion[1:] * (2 * atan2(sine, quaternion[0]) / (sine or 1.0))
    return moved(change, centre) - centre, turn


def farthest(shift: Vector, turn: Vector) -> float:
    """How far a displacement takes the point of the brain that it moves the most."""
    angle = hypot(*turn)
    along = float(shift @ turn) / angle if angle else 0.0
    across = sqrt(max(hypot(*shift) ** 2 - along**2, 0.0))
    return hypot(along, across + 2 * BRAIN_RADIUS * sin(angle / 2))
