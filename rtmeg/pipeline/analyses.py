"""Builds the analyses that a config lists. Each is a section of the config and a live stage."""

from importlib import import_module
from types import ModuleType

from rtmeg.config.model import Config
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.stream.analysis import Analysis

# Each has a module here with `build(config, array, operator)`, imported only where it runs.
SECTIONS = ("dipole", "imaging", "mvar", "feedback", "evoked")


def analysis_names(config: Config) -> list[str]:
    listed = [name for name in SECTIONS if getattr(config, name)]
    return listed + [f"stage.{stage.name}" for stage in config.stage]


def load_builder(name: str) -> ModuleType:
    return import_module(f"rtmeg.pipeline.{name if name in SECTIONS else 'custom'}")


def build_analysis(name: str, config: Config, array: SensorArray, operator: Operator) -> Analysis:
    """The analysis of a cleaned stream that is described by `array` and `operator`."""
    return load_builder(name).build(config, array, operator, *name.split(".")[1:])
