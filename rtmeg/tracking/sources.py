"""What tells the pose without tones: CTF's channels, a recorded rigid body, and a file."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from math import ceil
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from rtmeg.clean.step import NEVER
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.geometry import head_transform
from rtmeg.sensors.head_coils import BODY_CHANNELS, ctf_channels
from rtmeg.sensors.operator import Operator
from rtmeg.sensors.pose import own_pose
from rtmeg.tracking.constellation import Constellation
from rtmeg.tracking.pos_file import pose_of, read_pos
from rtmeg.tracking.rigid import from_quaternion, moved
from rtmeg.types import Matrix, Vector

_HALF = np.sqrt(0.5)
# CTF's dewar frame is turned by 45° and has its origin 19 cm above that of MNE's device frame.
_DEWAR_TO_DEVICE = np.array(
    [[_HALF, -_HALF, 0, 0], [_HALF, _HALF, 0, 0], [0, 0, 1, 0.19], [0, 0, 0, 1]]
)


class Reading(NamedTuple):
    """A pose that can be trusted, or else the `trouble`: why not, and what to do."""

    pose: Matrix | None
    gof: float = 1.0
    error: float = 0.0
    coils: int = 0
    trouble: str = ""
    # Warnings about single coils, which the pose does without.
    faults: Mapping[int, str] = MappingProxyType({})


class Source(ABC):
    """`read` is given the last `length` samples before `sample`."""

    description: str
    length = 1
    constellation: Constellation | None = None

    @abstractmethod
    def read(self, data: Matrix, sample: int) -> Reading: ...

    def rebuild(self, upstream: Operator) -> None:  # noqa: B027
        """Adapt to `upstream.bads`."""

    def explains(self, step: Vector, channel: int) -> bool:
        """Whether a coil that was turned on or off made this step in a channel."""
        return False

    def next_change(self, sample: int) -> int:
        """The first later index at which the pose is known to change."""
        return NEVER


class CtfChannels(Source):
    """The positions of the coils at the nasion and the ears, as CTF's electronics fit them."""

    description = "CTF's head-localisation channels"

    def __init__(self, array: SensorArray, digitised: Matrix | None) -> None:
        if digitised is not None and len(digitised) != 3:
            raise InputError("For CTF, [tracking] positions are the nasion's, left and right coil.")
        self._rows, self._as_fiducials = ctf_channels(array.names), digitised is None
        self.constellation = Constellation(3, digitised, np.eye(4))

    def read(self, data: Matrix, sample: int) -> Reading:
        assert self.constellation
        dewar = data[self._rows, -1].reshape(3, 3)
        if not (np.isfinite(dewar).all() and dewar.any(axis=1).all()):
            return Reading(None, trouble="the HLC channels are empty. Turn head localisation on.")
        positions = moved(_DEWAR_TO_DEVICE, dewar)
        displaced = Reading(None, trouble="the coils' distances are wrong. Check that all are on.")
        if self._as_fiducials and self.constellation.first is None:
            try:
                self.constellation.pose = head_transform(*positions)
            except InputError:
                return displaced
        solution = self.constellation.solve(positions)
        return Reading(solution.pose, 1.0, solution.error, 3) if solution else displaced


class BodyChannels(Source):
    """The head's movement since the array's own pose, as acquisition recorded it."""

    description = "a rigid body"

    def __init__(self, array: SensorArray) -> None:
        self._rows, self._start = array.find(BODY_CHANNELS), own_pose(array)

    def read(self, data: Matrix, sample: int) -> Reading:
        values = data[self._rows, -1]
        if not abs(np.linalg.norm(values[:4]) - 1) < 1e-3 or not np.isfinite(values).all():
            trouble = "the LSL stream gives no valid pose. Check the markers and [tracking.lsl]."
            return Reading(None, trouble=trouble)
        return Reading(self._start @ from_quaternion(values[:4], values[4:]))


class PosFile(Source):
    """Each pose holds from its time until the next one's, and the array's own before the first."""

    def __init__(self, array: SensorArray, path: Path) -> None:
        self.description, self._table = f"the poses in {path.name}", read_pos(path)
        self._stated, times = array.dev_head, self._table[:, 0]
        self._samples = np.rint(times * array.sfreq) - array.first_sample
        if self._samples[0] < -ceil(1e-3 * array.sfreq):  # MaxFilter rounds to milliseconds
            raise InputError(
                f"{path} begins at {times[0]:g} s, before the recording does at "
                f"{array.first_sample / array.sfreq:.3f} s. Its times must count as MaxFilter's do, "
                "from the start of the acquisition. Is it this recording's file?"
            )

    def read(self, data: Matrix, sample: int) -> Reading:
        passed = np.searchsorted(self._samples, sample, "right")
        if not passed:
            return Reading(self._stated, trouble="the file's poses begin later.")
        row = self._table[passed - 1]
        if row[7] <= 0:
            return Reading(None, trouble="the file marks its fit as failed.")
        return Reading(pose_of(row), float(row[7]), float(row[8]))

    def next_change(self, sample: int) -> int:
        passed = np.searchsorted(self._samples, sample, "right")
        return int(min(self._samples[passed], NEVER)) if passed < len(self._samples) else NEVER
