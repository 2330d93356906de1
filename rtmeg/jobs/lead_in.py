"""The samples before a run that began in mid-stream, and the trigger lines as they leave them."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from rtmeg.acquire.intake import trigger_picks
from rtmeg.acquire.replay import ReplayDriver
from rtmeg.acquire.triggers.decoder import TriggerDecoder
from rtmeg.config.sensors import SensorSettings
from rtmeg.errors import InputError
from rtmeg.folder import before
from rtmeg.folder.before import LeadIn
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Block, Event
from rtmeg.stream.shift import shifted_events
from rtmeg.types import Matrix

_BLOCK_SAMPLES = 1024


def lead_in_blocks(folder: Path, lead: LeadIn) -> Iterator[Block]:
    """The lead-in, or as much as can be read. What its absence changes, the checks will tell."""
    driver, position, events = ReplayDriver(folder / before.LEAD_IN), lead.first, lead.events
    with suppress(EOFError, InputError):
        driver.open()
        while True:
            chunk = driver.generate(_BLOCK_SAMPLES)
            start = position + chunk.lost
            position = start + chunk.data.shape[1]
            yield Block(start, chunk.data, tuple(e for e in events if e.sample < position))
            events = [event for event in events if event.sample >= position]


class ContinuedDecoder(TriggerDecoder):
    """Knows the trigger lines from the lead-in, so that one that is high at the start is no onset."""

    def __init__(self, array: SensorArray, settings: SensorSettings, folder: Path) -> None:
        super().__init__(array, trigger_picks(array, settings.triggers), settings)
        lead = LeadIn.read(folder)
        self._start = lead.start
        for block in lead_in_blocks(folder, lead) if self.lines else ():
            super().__call__(block.start, block.data)

    def __call__(self, start: int, data: Matrix) -> list[Event]:
        return list(shifted_events(super().__call__(start + self._start, data), -self._start))
