"""Poses of the head: transforms from the device frame to the head frame."""

import numpy as np

from rtmeg.sensors.array import SensorArray
from rtmeg.types import Matrix

Pose = tuple[float, ...]  # the 4 x 4 matrix, row by row
COMPENSATED = 5  # the job, in FIF's record of SSS, of fitting poses and compensating for them
_HEAD = 0.08  # m


def own_pose(array: SensorArray) -> Matrix:
    """The pose at which the array's `head_loc` holds."""
    return np.eye(4) if array.dev_head is None else array.dev_head


def compensated(array: SensorArray) -> bool:
    """Whether the signals were rebuilt as at the array's own pose."""
    return (array.sss_record or {}).get("job") == COMPENSATED


def mean_pose(total: Matrix) -> Pose:
    """The pose nearest to the mean of the 4 x 4 transforms that add up to `total`."""
    mean = total / total[3, 3]
    left, _, right = np.linalg.svd(mean[:3, :3])
    mean[:3, :3] = left @ right
    return as_pose(mean)


def as_pose(transform: Matrix) -> Pose:
    return tuple(transform.ravel().tolist())


def apart(first: Pose | Matrix, second: Pose | Matrix) -> float:
    """How far a point of the head may have moved between two poses (m): the shift plus the turn."""
    change = np.reshape(first, (4, 4)) @ np.linalg.inv(np.reshape(second, (4, 4))) - np.eye(4)
    turn = np.linalg.norm(change[:3, :3]) / np.sqrt(2)
    return float(np.linalg.norm(change[:3, 3]) + _HEAD * turn)
