"""Passes a stage's results on to the LSL outlets and the OSC address of `[outputs]`."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from math import nan
from typing import Any

import numpy as np

from rtmeg.analyses.feedback.protocol import BLOCKS
from rtmeg.config.runtime import OutputSettings
from rtmeg.errors import InputError
from rtmeg.outputs.lsl import load_pylsl, samples_outlet, values_outlet
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Block, Result
from rtmeg.stream.live_stamps import RisingStamps

_MARKED = ("trigger", "marker", "gap", "seam", "bad", "good")
_LEAST_STEP = 1e-6  # seconds from one result's stamp to the next


def osc_client(address: str | None) -> Any:
    if address is None:
        return None
    from pythonosc.udp_client import SimpleUDPClient

    host, _, port = address.partition(":")
    try:
        if not 0 < int(port) < 65536:
            raise OSError("there is no such port")
        return SimpleUDPClient(host, int(port))
    except OSError as error:
        raise InputError(f"[outputs] osc: cannot send to {address}: {error}.") from None


def send_osc(client: Any, address: str, values: list[Any]) -> None:
    # A listener that is away, or a value beyond single precision, must not stop the stage.
    with suppress(OSError, OverflowError):
        client.send_message(address, values)


class ResultRelay:
    """Sends the `columns` of one topic, then its flags, sample and age."""

    def __init__(self, settings: OutputSettings, topic: str, columns: Sequence[str]) -> None:
        self._topic, self._columns, self._address = topic, columns, f"/{settings.name}/{topic}"
        self._osc, self._outlet = osc_client(settings.osc) if columns else None, None
        if topic in settings.lsl:
            labels = [*columns, "flags", "sample", "age"]
            self._outlet = values_outlet(f"{settings.name}-{topic}", topic.capitalize(), labels)
            self._clock, self._stamp = load_pylsl().local_clock, 0.0

    def send(self, results: Iterable[Result], age: float) -> None:
        for result in results if self._osc or self._outlet else ():
            if result.topic != self._topic:
                continue
            found = (result.values.get(column, nan) for column in self._columns)
            row = [float(BLOCKS.index(v) if isinstance(v, str) else v) for v in found]
            row += [result.flags, result.sample, age]
            if self._outlet:
                self._stamp = max(self._clock() - age, self._stamp + _LEAST_STEP)
                self._outlet.push_sample(row, self._stamp)
            if self._osc:
                send_osc(self._osc, self._address, row)


class StreamRelay:
    """Sends cleaned samples and their events, with even stamps that follow their arrival."""

    def __init__(self, settings: OutputSettings, array: SensorArray) -> None:
        name, self._stamps = settings.name, RisingStamps(array.sfreq)
        self._osc, self._address = osc_client(settings.osc), f"/{name}/marker"
        self._samples = samples_outlet(f"{name}-clean", array) if "clean" in settings.lsl else None
        self._markers = None
        if "markers" in settings.lsl:
            self._markers = values_outlet(f"{name}-markers", "Markers", ["marker"], text=True)
        self._clock = load_pylsl().local_clock if self._samples or self._markers else None

    def send(self, block: Block, newest: int, age: float) -> None:
        """`age` is that of the sample before index `newest`, with which the block arrived."""
        if self._clock and block.stop > block.start:
            self._stamps.arrived(newest - 1, self._clock() - age)
            stamps = self._stamps.take(block.start, block.stop)
            if self._samples:
                self._samples.push_chunk(np.ascontiguousarray(block.data.T), stamps.tolist())
        for event in block.events:
            if event.kind in _MARKED and self._markers:
                text = event.value if event.kind in _MARKED[:2] else f"{event.kind}: {event.value}"
                self._markers.push_sample([text], self._stamps.time_at(event.sample))
            if event.kind in _MARKED and self._osc:
                send_osc(self._osc, self._address, [event.kind, event.value, event.sample])
