"""Poses of the head: transforms from the device frame to the head frame."""

import numpy as np

from rtmeg.sensors.array import SensorArray
from rtmeg.types import Matrix

Pose = tuple[float, ...]  # the 4 x 4 matrix, row by row
_HEAD = 0.08  # m


def own_pose(array: SensorArray) -> Matrix:
    """The pose at which the array's `head_loc` holds."""
    return np.eye(4) if array.dev_head is None else array.dev_head


def as_pose(transform: Matrix) -> Pose:
    return tuple(transform.ravel().tolist())


def apart(first: Pose | Matrix, second: Pose | Matrix) -> float:
    """How far a point of the head may have moved between two poses (m): the shift plus the turn."""
    change = np.reshape(first, (4, 4)) @ np.linalg.inv(np.reshape(second, (4, 4))) - np.eye(4)
    turn = np.linalg.norm(change[:3, :3]) / np.sqrt(2)
    return float(np.linalg.norm(change[:3, 3]) + _HEAD * turn)
