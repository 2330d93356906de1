"""The day's empty room in the config of later runs."""

from pathlib import Path

from rtmeg.analyses.spaces import InverseSettings
from rtmeg.config.model import Config
from rtmeg.folder.naming import COVARIANCE
from rtmeg.folder.run_folder import ACQUIRED
from rtmeg.types import Json


def with_room(config: Config, room: Path | None) -> Config:
    """The config with the room in place of whatever else it gave for `[day] room_serves`."""
    if room is None:
        return config
    changes: Json = {}
    if "noise_cov" in config.day.room_serves and (room / COVARIANCE).exists():
        noise = {"noise_cov": room / COVARIANCE, "baseline": None}
        for name, section in config:
            if isinstance(section, InverseSettings):
                changes[name] = section.model_copy(update=noise)
    if "extended" in config.day.room_serves and (room / ACQUIRED).exists():
        changes["clean"] = [
            step.model_copy(update={"extended": room / ACQUIRED})
            if "extended" in type(step).model_fields
            else step
            for step in config.clean
        ]
    return config.model_copy(update=changes)
