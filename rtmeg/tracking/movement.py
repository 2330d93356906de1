"""How far the head is from its start and from its target, and how fast it goes."""

from collections import deque
from math import hypot
from pathlib import Path

from rtmeg.errors import InputError
from rtmeg.models.geometry import read_transform
from rtmeg.sensors.geometry import transform_fault
from rtmeg.tracking import pos_file
from rtmeg.tracking.rigid import displacement, farthest, quaternion_of
from rtmeg.types import Matrix, Vector

_SPAN = 0.2  # s over which speed is measured, so that the fit's jitter does not count


def read_reference(path: Path) -> Matrix:
    """The starting pose of a run folder, a `.pos` file or a recording."""
    if path.is_dir():
        files = (path / name for name in (pos_file.NAME, "acquired_raw.fif", "clean_raw.fif"))
        path = next(filter(Path.exists, files), path / pos_file.NAME)
    if path.suffix.lower() == ".pos":
        return pos_file.pose_of(pos_file.read_pos(path)[0])
    pose = read_transform(path)
    if fault := transform_fault(pose):
        raise InputError(f"[tracking] reference: the head transform in {path} {fault}.")
    return pose


class Movement:
    """`centre` is in the head frame. The target is the `first` pose, unless there is a `reference`."""

    def __init__(self, centre: Vector, reference: Matrix | None) -> None:
        self.centre, self._reference = centre, reference
        self.first: Matrix | None = None
        self._recent: deque[tuple[float, Matrix]] = deque()

    def add(self, time: float, pose: Matrix) -> dict[str, float]:
        """The columns of `head.tsv` that follow from the poses."""
        self.first = pose if self.first is None else self.first
        self._recent.append((time, pose))
        while len(self._recent) > 2 and time - self._recent[1][0] >= _SPAN:
            self._recent.popleft()
        then, earlier = self._recent[0]
        shift, turn = displacement(self.first, pose, self.centre)
        values = [*quaternion_of(pose)[1:], *pose[:3, 3], hypot(*shift), hypot(*turn)]
        values.append(farthest(*displacement(earlier, pose, self.centre)) / max(time - then, _SPAN))
        if self._reference is not None:
            shift, turn = displacement(self._reference, pose, self.centre)
        values += [farthest(shift, turn), *shift, *turn]
        names = "q1 q2 q3 x y z distance angle speed offset right forward up pitch roll yaw"
        return dict(zip(names.split(), map(float, values), strict=True))
