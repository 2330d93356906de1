"""Builds `[mvar]`."""

from rtmeg.config.model import Config
from rtmeg.connectivity.synchrony import Mvar
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator


def build(config: Config, array: SensorArray, operator: Operator) -> Mvar:
    assert config.mvar
    return Mvar(array, operator=operator, **config.mvar.model_dump())
