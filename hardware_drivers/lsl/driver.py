"""Reads one LSL stream, and marker streams beside it."""

import time
from collections import deque
from itertools import pairwise
from typing import Any, Self
from xml.etree.ElementTree import fromstring

import numpy as np
from pydantic import Field, model_validator

from hardware_drivers.checks import Unit
from hardware_drivers.lsl.gaps import GapFinder
from hardware_drivers.lsl.metadata import describe
from rtmeg.drivers import Chunk, Driver, DriverSettings
from rtmeg.errors import DeviceError, InputError, listing
from rtmeg.outputs.lsl import load_pylsl
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Event
from rtmeg.types import Vector

_BUFFER_SECONDS = 60
_MOST_SAMPLES = 1024
# A marker stamped further ahead than this (s) is on another clock, and is placed as it comes.
_LONGEST_WAIT = 2.0


class LslSettings(DriverSettings):
    name: str | None = None
    type: str | None = None
    source_id: str | None = None
    markers: list[str] = []
    unit: Unit | None = None
    timestamps: bool = True
    timeout: float = Field(default=10.0, gt=0, le=120)

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not (self.name or self.type or self.source_id):
            raise ValueError("give the LSL stream's name, type or source_id")
        return self


class LslDriver(Driver):
    Settings = LslSettings
    _inlets: list[Any] = []

    def open(self) -> SensorArray:
        self._lsl, settings = load_pylsl(), self.settings
        self._errors = (self._lsl.util.LostError, self._lsl.util.TimeoutError)
        wanted = settings.model_dump(include={"name", "type", "source_id"}, exclude_none=True)
        found = self._find([wanted, *({"name": name} for name in settings.markers)])
        if sampled := [
            s.name()
            for s in found[1:]
            if s.channel_format() != self._lsl.cf_string and s.nominal_srate()
        ]:
            raise InputError(f"[source] markers lists streams of samples: {listing(sampled)}.")
        # Without recovery a restarted stream is noticed, and its description is read again.
        self._inlets = [self._lsl.StreamInlet(s, _BUFFER_SECONDS, recover=False) for s in found]
        self._pending: deque[Chunk] = deque()
        self._markers: list[tuple[float, str, str]] = []
        try:
            xml = self._inlets[0].info(settings.timeout).as_xml()
            array, self._scales = describe(fromstring(xml), settings.unit)
            offsets = (
                [i.time_correction(settings.timeout) for i in self._inlets]
                if settings.markers
                else [0.0]
            )
            self._offsets = [offset - offsets[0] for offset in offsets[1:]]
            for inlet in reversed(self._inlets):
                inlet.open_stream(settings.timeout)
        except self._errors:
            raise DeviceError(
                f'The LSL stream "{found[0].name()}" was found but does not answer.'
            ) from None
        self._sfreq, self._gaps = array.sfreq, GapFinder(array.sfreq)
        return array

    def _find(self, wanted: list[dict[str, str]]) -> list[Any]:
        deadline = time.monotonic() + self.settings.timeout
        while True:
            seen = self._lsl.resolve_streams(0.5)
            matches = [
                [s for s in seen if all(getattr(s, k)() == v for k, v in w.items())] for w in wanted
            ]
            if all(len(found) == 1 for found in matches):
                return [found[0] for found in matches]
            keys, found = next(
                pair for pair in zip(wanted, matches, strict=True) if len(pair[1]) != 1
            )
            if found or time.monotonic() > deadline:
                asked = " and ".join(f'{key} "{value}"' for key, value in keys.items())
                streams = listing(
                    (
                        f'"{s.name()}" (type "{s.type()}", source_id "{s.source_id()}")'
                        for s in seen
                    ),
                    20,
                )
                raise DeviceError(
                    f"{len(found) or 'No'} LSL streams have {asked}; one must. Seen: {streams}."
                )

    def read(self, timeout: float) -> Chunk | None:
        if not self._pending:
            try:
                self._pull(timeout)
            except self._errors:
                raise DeviceError("An LSL stream has closed.") from None
        return self._pending.popleft() if self._pending else None

    def _pull(self, timeout: float) -> None:
        samples, stamps = self._inlets[0].pull_chunk(
            timeout, _MOST_SAMPLES, min_samples=1, as_numpy=True
        )
        if not len(stamps):
            return
        stamps, data = np.asarray(stamps), (np.asarray(samples, dtype=float) * self._scales).T
        for inlet, name, offset in zip(
            self._inlets[1:], self.settings.markers, self._offsets, strict=True
        ):
            for values, stamp in zip(*inlet.pull_chunk(0.0), strict=True):
                self._markers.append((stamp + offset, " ".join(map(str, values)), name))
        lost = self._gaps.missing(stamps) * self.settings.timestamps
        for first, last in pairwise(sorted({0, *np.flatnonzero(lost).tolist(), len(stamps)})):
            self._pending.append(
                Chunk(data[:, first:last], int(lost[first]), self._due(stamps[first:last]))
            )

    def _due(self, stamps: Vector) -> tuple[Event, ...]:
        """Markers up to the last of these samples. One that came late goes to the first."""
        events, waiting = [], []
        for stamp, text, name in self._markers:
            at = int(np.searchsorted(stamps, stamp - 0.5 / self._sfreq))
            if at == len(stamps) and stamp < stamps[-1] + _LONGEST_WAIT:
                waiting.append((stamp, text, name))
            else:
                events.append(Event(min(at, len(stamps) - 1), "marker", text, source=name))
        self._markers = waiting
        return tuple(events)

    def close(self) -> None:
        for inlet in self._inlets:
            inlet.close_stream()
        self._inlets = []
