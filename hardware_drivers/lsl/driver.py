"""Reads one LSL stream, and marker streams beside it."""

import time
from collections import deque
from typing import Any, Self
from xml.etree.ElementTree import ParseError, fromstring

import numpy as np
from pydantic import Field, model_validator

from hardware_drivers.checks import Unit
from hardware_drivers.lsl.listener import MarkerListener, holds_samples
from hardware_drivers.lsl.metadata import describe
from hardware_drivers.lsl.placement import MarkerPlacer
from hardware_drivers.lsl.samples import SampleReader
from rtmeg import clock
from rtmeg.drivers import Chunk, Driver, DriverSettings
from rtmeg.errors import DeviceError, InputError, listing
from rtmeg.outputs.lsl import load_pylsl
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Event
from rtmeg.stream.live_stamps import Run, StampFollower
from rtmeg.types import Matrix

_BUFFER_SECONDS = 60
# liblsl first asks its known peers 0.5 s into a search, so a shorter one misses streams.
_SEARCH_SECONDS = 1.0
_MARKER_SECONDS = 1.0
_RATE_TOLERANCE = 0.01


class LslSettings(DriverSettings):
    name: str | None = None
    """The stream's name. Give at least one of `name`, `type` and `source_id`. Exactly one stream
    must match, or the error lists those that were seen."""
    type: str | None = None
    """The stream's type, such as `"MEG"`."""
    source_id: str | None = None
    """The identifier that the sender gave the stream."""
    markers: list[str] = []
    """The names of marker streams, whose values become events."""
    unit: Unit | None = None
    """The unit of channels that state none, such as `"pT"`."""
    timestamps: bool = True
    """Whether gaps are found and markers are placed by the stream's time stamps. If false, samples
    are only counted."""
    timeout: float = Field(default=10.0, gt=0, le=120)
    """How long to look for the stream of samples. Unit: s."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not (self.name or self.type or self.source_id):
            raise ValueError("give the LSL stream's name, type or source_id")
        return self


class LslDriver(Driver):
    Settings = LslSettings

    def __init__(self, settings: LslSettings) -> None:
        super().__init__(settings)
        self._inlet: Any = None
        self._reader: Any = None
        self._listeners: list[MarkerListener] = []
        self._placer = MarkerPlacer()
        self._opened_before = False

    def open(self) -> SensorArray:
        self._lsl, settings = load_pylsl(), self.settings
        self._errors = (self._lsl.util.LostError, self._lsl.util.TimeoutError)
        stream, seen = self._find()
        sampled = [s.name() for s in seen if s.name() in settings.markers and holds_samples(s)]
        if sampled and not self._opened_before:
            raise InputError(f"[source] markers lists streams of samples: {listing(sampled)}.")
        # Without recovery a restarted stream is noticed, and its description is read again.
        self._inlet = self._lsl.StreamInlet(stream, _BUFFER_SECONDS, recover=False)
        try:
            xml = self._inlet.info(settings.timeout).as_xml()
            array, scales = describe(fromstring(xml), settings.unit, self.trigger_names)
            self._reader = SampleReader(self._inlet, scales)
            self._begin(array)
            self._listen(seen)
            self._inlet.open_stream(settings.timeout)
        except self._errors:
            raise DeviceError(
                f'The LSL stream "{stream.name()}" was found but does not answer.'
            ) from None
        except (ParseError, UnicodeDecodeError) as error:
            raise DeviceError(
                f'The description of the LSL stream "{stream.name()}" is not XML in UTF-8: {error}.'
            ) from None
        self._opened_before = True
        return array

    def _find(self) -> tuple[Any, list[Any]]:
        """The stream of samples, and all streams that were seen."""
        keys = self.settings.model_dump(include={"name", "type", "source_id"}, exclude_none=True)
        resolver = self._lsl.ContinuousResolver()
        deadline = clock.monotonic() + self.settings.timeout
        time.sleep(_SEARCH_SECONDS)
        while True:
            seen = resolver.results()
            found = [s for s in seen if all(getattr(s, k)() == v for k, v in keys.items())]
            if found or clock.monotonic() > deadline:
                break
            time.sleep(0.2)
        if len(found) == 1:
            return found[0], seen
        asked = " and ".join(f'{key} "{value}"' for key, value in keys.items())
        streams = (f'"{s.name()}" (type "{s.type()}", source_id "{s.source_id()}")' for s in seen)
        raise DeviceError(
            f"{len(found) or 'No'} LSL streams have {asked}; one must. "
            f"Seen: {listing(streams, 20)}."
        )

    def _begin(self, array: SensorArray) -> None:
        sfreq = array.sfreq
        self._sfreq, self._n_channels, self._position = sfreq, len(array), 0
        self._follower = StampFollower(sfreq)
        stamps = self._follower.line if self.settings.timestamps else None
        self._placer.begin(sfreq, stamps, self._lsl.local_clock())
        self._held: list[Matrix] = []
        self._pending: deque[Chunk] = deque()
        self._closed = self._rate_doubted = False

    def _listen(self, seen: list[Any]) -> None:
        """Connects to the marker streams that are there, so that none misses the first samples."""
        for listener in self._listeners:
            listener.rig = self._inlet
        for name in () if self._listeners else dict.fromkeys(self.settings.markers):
            found = [stream for stream in seen if stream.name() == name]
            self._listeners.append(MarkerListener(name, found, self._inlet, self._placer.heard))
        deadline = clock.monotonic() + _MARKER_SECONDS
        for listener in self._listeners:
            listener.tried.wait(max(0.0, deadline - clock.monotonic()))

    def read(self, timeout: float) -> Chunk | None:
        deadline = clock.monotonic() + timeout
        while not self._pending:
            if self._closed:
                raise DeviceError("The LSL stream has closed.")
            if timeout < 0:
                return None
            self._pull(timeout)
            timeout = deadline - clock.monotonic()
        return self._pending.popleft()

    def _pull(self, timeout: float) -> None:
        try:
            data, stamps = self._reader.pull(timeout)
        except self._errors:
            self._closed = True
            self._release(self._follower.finish(self._lsl.local_clock()), None)
            # The markers of samples that have passed are placed while their stamps are known.
            if self._position and (events := self._placer.due(self._position, self._position)):
                self._pending.append(Chunk(np.empty((self._n_channels, 0)), events=events))
            return
        now = self._lsl.local_clock()
        if len(stamps):
            self._held.append(data)
        if self.settings.timestamps:
            self._release(self._follower.add(stamps, now), now)
        elif len(stamps):
            self._release([Run(len(stamps))], now)

    def _release(self, runs: list[Run], now: float | None) -> None:
        """Turns held samples into chunks. `now` is when the newest of them arrived."""
        if not runs:
            return
        data = self._held[0] if len(self._held) == 1 else np.hstack(self._held)
        if self._listeners and now is not None:
            stop = self._position + sum(run.lost + run.length for run in runs)
            self._placer.arrivals.note(stop - 1, now)
        self._held = []
        for run in runs:
            if self._held:
                data = self._held.pop()
            if run.length < data.shape[1]:
                data, self._held = data[:, : run.length], [data[:, run.length :]]
            start = self._position + run.lost
            self._position = start + run.length
            events = self._placer.due(start, self._position) + self._clock_warnings(run)
            self._pending.append(Chunk(data, run.lost, events))

    def _clock_warnings(self, run: Run) -> tuple[Event, ...]:
        line = self._follower.line
        if run.jump:
            text = (
                f"The LSL stream's time stamps jump forward by {run.jump:.6g} s although its "
                "samples kept coming. The sender's clock is taken to have been set, with no gap."
            )
        elif (
            abs(line.step * self._sfreq - 1) > _RATE_TOLERANCE
            and line.settled
            and not self._rate_doubted
        ):
            self._rate_doubted = True
            text = (
                f"The LSL stream states {self._sfreq:g} Hz, but by its time stamps it runs at "
                f"{1 / line.step:.5g} Hz. If the stamps are wrong, set [source] timestamps = false; "
                "if the rate is wrong, so is every frequency."
            )
        else:
            return ()
        return (Event(0, "warning", text, source="clock"),)

    def disconnect(self) -> None:
        """The marker streams stay connected, since LSL keeps nothing for a reader that is away."""
        for listener in self._listeners:
            listener.rig = None
        if self._inlet:
            self._inlet.close_stream()
        self._inlet = self._reader = None

    def close(self) -> None:
        for listener in self._listeners:
            listener.stop()
        for listener in self._listeners:
            listener.join()
        self.disconnect()
        self._listeners = []
