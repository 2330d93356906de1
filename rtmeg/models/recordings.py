"""What a cleaning step takes from another recording: its pose, or its room noise."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from rtmeg.errors import InputError
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.text.decoding import existing, reading
from rtmeg.types import Matrix

if TYPE_CHECKING:
    import mne

_MOST_VALUES = 20_000_000


@dataclass(frozen=True, eq=False)
class RoomNoise:
    """Samples of magnetic channels, (channels, n), that show what the room does to them."""

    array: SensorArray
    data: Matrix
    name: str = "the recording"


def read_pose(path: Path) -> Matrix:
    """A FIF recording's transform from device to head."""
    from rtmeg.sensors.info import array_from_file

    pose = array_from_file(_open(path, "movement").info).dev_head
    if pose is None:
        raise InputError(
            f"movement: {path} has no head transform. Name a recording in which the head was "
            "located, or set movement = true."
        )
    return pose


def read_room(path: Path) -> RoomNoise:
    """The start of a FIF recording, as far as memory allows, without what is annotated as bad."""
    from rtmeg.sensors.info import array_from_info

    raw = _open(path, "extended")
    picks = array_from_info(raw.info).of_kind(*FIELD_KINDS)
    if not len(picks):
        raise InputError(f"extended: {path} has no MEG channels. Name a recording of the room.")
    with reading(path, "recording"):
        stop = min(raw.n_times, _MOST_VALUES // len(picks))
        data = raw.pick(picks).get_data(stop=stop, reject_by_annotation="NaN", verbose="error")
    return RoomNoise(array_from_info(raw.info), data, path.name)


def _open(path: Path, key: str) -> "mne.io.Raw":
    import mne

    if not path.name.lower().endswith((".fif", ".fif.gz")):
        raise InputError(
            f"{key}: {path} is not a FIF file. Name one, such as the acquired_raw.fif in the folder "
            "that `rtmeg run` makes of any recording."
        )
    existing(path, "recording")
    with reading(path, "recording"):
        return mne.io.read_raw_fif(
            path, allow_maxshield="yes", on_split_missing="ignore", verbose="error"
        )
