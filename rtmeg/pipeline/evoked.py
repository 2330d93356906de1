"""Builds `[evoked]`."""

from rtmeg.config.model import Config
from rtmeg.feedback.evoked import Evoked
from rtmeg.pipeline import dipole
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.head import sensor_picks
from rtmeg.sensors.operator import Operator


def build(config: Config, array: SensorArray, operator: Operator) -> Evoked:
    settings = config.evoked
    assert settings
    fitted = settings.dipole and len(sensor_picks(array))
    return Evoked(
        array,
        triggers=[str(trigger) for trigger in settings.triggers] if settings.triggers else None,
        fit=dipole.build(config, array, operator) if fitted else None,
        operator=operator,
        **settings.model_dump(exclude={"dipole", "triggers"}),
    )
