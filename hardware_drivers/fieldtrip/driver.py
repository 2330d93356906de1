"""A client of the buffer."""

import socket
import struct
import time
from typing import Literal

import numpy as np
from pydantic import Field

from hardware_drivers.checks import Unit
from hardware_drivers.fieldtrip import protocol
from hardware_drivers.fieldtrip.header import describe
from hardware_drivers.tcp import connect
from rtmeg.config.base import Positive
from rtmeg.drivers import Chunk, Driver, DriverSettings
from rtmeg.errors import DeviceError
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Event

_MOST_VALUES = 1 << 18  # per request
_KEPT_EVENTS = 100
_FLOAT32_EXACT = 1 << 24


class FieldTripSettings(DriverSettings):
    host: str = "127.0.0.1"
    port: int = Field(default=1972, ge=1, le=65535)
    unit: Unit | None = None
    multipliers: dict[Literal["mag", "grad", "eeg"], Positive] = {}
    backlog: float = Field(default=0.0, ge=0)
    timeout: float = Field(default=10.0, gt=0, le=120)


class FieldTripDriver(Driver):
    Settings = FieldTripSettings
    _socket: socket.socket | None = None
    _array: SensorArray | None = None

    def open(self) -> SensorArray:
        settings, deadline = self.settings, time.monotonic() + self.settings.timeout
        self._socket = connect(settings.host, settings.port, settings.timeout, "a FieldTrip buffer")
        while (header := self._ask(protocol.GET_HDR)) is None:
            if time.monotonic() > deadline:
                raise DeviceError("The FieldTrip buffer has no header yet. Start the acquisition.")
            time.sleep(0.1)
        backlog = 0.0 if self._array else settings.backlog
        self._array, scales = describe(header, settings.unit)
        factors = [settings.multipliers.get(kind, 1.0) for kind in self._array.kinds]
        self._scales = (scales / factors)[:, None]
        _, n_samples, self._n_events, *_ = protocol.HEADER.unpack_from(header)
        self._position = max(0, n_samples - round(backlog * self._array.sfreq))
        self._lost = 0
        self._events: list[Event] = []
        return self._array

    def _ask(self, command: int, body: bytes = b"") -> bytes | None:
        """The answer's body, or None if the buffer says that it has no such thing."""
        assert self._socket
        try:
            protocol.send(self._socket, command, body)
            status, answer = protocol.next_message(self._socket)
        except OSError as error:
            raise DeviceError(
                f"{self.settings.host}:{self.settings.port} does not answer as a FieldTrip buffer "
                f"({error}). Its usual port is 1972."
            ) from None
        return bytes(answer) if status in (protocol.GET_OK, protocol.WAIT_OK) else None

    def read(self, timeout: float) -> Chunk | None:
        try:
            return self._read(timeout)
        except (struct.error, IndexError, ValueError) as error:
            if isinstance(error, DeviceError):
                raise
            raise DeviceError(f"The FieldTrip buffer's answer is not readable: {error}.") from None

    def _read(self, timeout: float) -> Chunk | None:
        start, count = self._position, len(self._scales)
        wait = protocol.WAIT.pack(start, 0xFFFFFFFF, round(1000 * timeout))
        counts = self._ask(protocol.WAIT_DAT, wait)
        n_samples, n_events = protocol.PAIR.unpack(counts) if counts else (-1, 0)
        if n_samples < start:
            raise DeviceError("The FieldTrip buffer was emptied for a new measurement.")
        if n_events != self._n_events:
            self._fetch_events(n_events)
        if n_samples == start:
            return None
        stop = min(n_samples, start + _MOST_VALUES // count)
        body = self._ask(protocol.GET_DAT, protocol.PAIR.pack(start, stop - 1))
        if body is None:  # overwritten; the ring's size is not reported, so feel for its tail
            skipped = max(1, (n_samples - start) // 16)
            self._position, self._lost = start + skipped, self._lost + skipped
            return None
        *shape, dtype, _ = protocol.DATA.unpack_from(body)
        if shape != [count, stop - start]:
            raise DeviceError("The FieldTrip buffer's channels have changed.")
        values = np.frombuffer(body, protocol.DTYPES[dtype], offset=protocol.DATA.size)
        lost, self._lost, self._position = self._lost, 0, stop
        return Chunk(values.reshape(stop - start, count).T * self._scales, lost, self._due(start))

    def _fetch_events(self, n_events: int) -> None:
        assert self._array
        first, self._n_events = max(self._n_events, n_events - _KEPT_EVENTS), n_events
        if first >= n_events:
            return
        body = self._ask(protocol.GET_EVT, protocol.PAIR.pack(first, n_events - 1))
        # What a trigger channel carries becomes an event anyway.
        triggers = self._array.named(self._array.of_kind("stim"))
        for sample, kind, value, length in protocol.events_in(body or b""):
            if kind not in triggers:
                self._events.append(Event(sample, "marker", value, length, kind))

    def _due(self, start: int) -> tuple[Event, ...]:
        due = [
            e._replace(sample=e.sample - start) for e in self._events if e.sample < self._position
        ]
        self._events = [e for e in self._events if e.sample >= self._position][-_KEPT_EVENTS:]
        if start < _FLOAT32_EXACT <= self._position:
            text = "FieldTrip's server may misplace samples from here on. Restart the measurement."
            due.append(Event(0, "fault", text, source="fieldtrip"))
        return tuple(due)

    def close(self) -> None:
        if self._socket:
            self._socket.close()
