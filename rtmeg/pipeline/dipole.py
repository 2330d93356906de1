"""Builds `[dipole]`, or its defaults for the other analyses that fit dipoles."""

from rtmeg.config.analyses import DipoleSettings
from rtmeg.config.model import Config
from rtmeg.localize.dipole import DipoleFit
from rtmeg.localize.scan import DipoleScan
from rtmeg.localize.space import choose_sensors
from rtmeg.pipeline.spaces import build_space, head_of, shared_keys
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator

_SCAN_SPACING = 0.004


def build(config: Config, array: SensorArray, operator: Operator) -> DipoleFit | DipoleScan:
    settings, head = config.dipole or DipoleSettings(), head_of(config, array)
    keys = shared_keys(settings) | {"operator": operator}
    electric = any(array.kinds[i] == "eeg" for i in choose_sensors(array, settings.sensors))
    if settings.forward or settings.fixed or electric:
        return DipoleScan(array, build_space(config, array, settings, _SCAN_SPACING), **keys)
    return DipoleFit(array, head, optimizer=settings.optimizer, **keys)
