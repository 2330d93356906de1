"""Builds the cleaning chain that a config lists."""

from rtmeg.clean.chain import Chain
from rtmeg.config.model import Config
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.doubts import geometry_doubts


def build_chain(config: Config, array: SensorArray) -> Chain:
    tracker = config.tracker()
    listed = [tracker, *config.clean] if tracker else config.clean
    chain = Chain(
        array,
        [settings.build(config.head.origin) for settings in listed],
        config.sensors.monitor,
    )
    if chain.doubts:
        chain.doubts = geometry_doubts(array, config.head.origin)
    return chain
