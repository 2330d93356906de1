"""Builds the cleaning chain that a config lists."""

from pathlib import Path

from rtmeg.clean.chain import Chain
from rtmeg.config.model import Config
from rtmeg.jobs.continuation import ContinuedChain
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.doubts import geometry_doubts


def build_chain(
    config: Config, array: SensorArray, before: Path | None = None, resumed: bool = False
) -> Chain:
    """With `before`, it goes on from a run's lead-in, unless it is `resumed` later in the run."""
    tracker = config.tracker()
    listed = [tracker, *config.clean] if tracker else config.clean
    parts = (
        array,
        [settings.build(config.head.origin) for settings in listed],
        config.sensors.monitor,
    )
    chain = ContinuedChain(*parts, before) if before else Chain(*parts)
    if chain.doubts:
        chain.doubts = geometry_doubts(array, config.head.origin)
    chain.doubts += config.head.doubts(array)
    if isinstance(chain, ContinuedChain) and not resumed:
        chain.warm_up()
    return chain
