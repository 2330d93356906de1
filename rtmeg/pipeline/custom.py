"""Builds a `[[stage]]`."""

from rtmeg.config.model import Config
from rtmeg.pipeline.user_code import load_callable
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.stream.custom import Custom


def build(config: Config, array: SensorArray, operator: Operator, name: str) -> Custom:
    [settings] = [stage for stage in config.stage if stage.name == name]
    picks = (
        array.find(settings.channels, "[[stage]] channels") if settings.channels else array.modelled
    )
    function = load_callable(settings.use, array.sfreq, settings.options)
    return Custom(array, f"stage.{name}", function, picks, settings.window, settings.hop, operator)
