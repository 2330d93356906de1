"""Builds `[imaging]`."""

from rtmeg.config.analyses import InverseSettings
from rtmeg.config.model import Config
from rtmeg.localize.imaging import Imaging
from rtmeg.pipeline.spaces import build_space, shared_keys
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator


def build(config: Config, array: SensorArray, operator: Operator) -> Imaging:
    settings = config.imaging
    assert settings
    own = settings.model_dump(exclude={*InverseSettings.model_fields, "spacing", "save"})
    space = build_space(config, array, settings, settings.spacing)
    imaging = Imaging(array, space=space, operator=operator, **shared_keys(settings), **own)
    imaging.shrink, imaging.warns = settings.shrink, True
    return imaging
