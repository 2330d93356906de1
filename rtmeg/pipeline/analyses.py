"""Builds the analyses that a config lists. Each is a section of the config and a live stage."""

from importlib import import_module
from types import ModuleType

from rtmeg.config.model import Config
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.stream.analysis import Analysis

# By section: a module with `build(config, array, operator)`, imported only where it runs.
BUILDERS = {
    "dipole": "rtmeg.pipeline.dipole",
    "imaging": "rtmeg.pipeline.imaging",
    "mvar": "rtmeg.pipeline.mvar",
}


def analysis_names(config: Config) -> list[str]:
    return [name for name in BUILDERS if getattr(config, name)]


def load_builder(name: str) -> ModuleType:
    return import_module(BUILDERS[name])


def build_analysis(name: str, config: Config, array: SensorArray, operator: Operator) -> Analysis:
    """The analysis of a cleaned stream that is described by `array` and `operator`."""
    return load_builder(name).build(config, array, operator)
