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
from hardware_drivers.fieldtrip.measurement import Measurement
from hardware_drivers.tcp import connect
from rtmeg import clock
from rtmeg.drivers import Chunk, Driver, DriverSettings
from rtmeg.errors import DeviceError
from rtmeg.sensors.array import SensorArray
from rtmeg.settings import Positive

# Old samples are read at most this many times faster than they came, so that the recorder keeps up.
_CATCH_UP_SPEED = 5.0
_UNPACED_SECONDS = 10.0


class FieldTripSettings(DriverSettings):
    host: str = "127.0.0.1"
    """The computer that holds the buffer."""
    port: int = Field(default=1972, ge=1, le=65535)
    """The buffer's TCP port."""
    unit: Unit | None = None
    """The unit of a buffer that has no vendor's header, such as `"fT"`. It applies after the
    buffer's resolutions, and scales no trigger channel."""
    multipliers: dict[Literal["mag", "grad", "eeg"], Positive] = {}
    """The factors of `neuromag2ft`'s `--magmul` and the like, as in `{ mag = 1e15 }`. No header
    records them, so only this key can undo them."""
    backlog: float = Field(default=0.0, ge=0)
    """How much of what the buffer already holds is read first. Unit: s."""
    timeout: float = Field(default=10.0, gt=0, le=120)
    """How long to wait for the header, and for each answer. Unit: s."""


class FieldTripDriver(Driver):
    Settings = FieldTripSettings
    _socket: socket.socket | None = None
    _measurement: Measurement | None = None

    def open(self) -> SensorArray:
        settings, deadline = self.settings, clock.monotonic() + self.settings.timeout
        self._socket = connect(settings.host, settings.port, settings.timeout, "a FieldTrip buffer")
        while (header := self._ask(protocol.GET_HDR)) is None:
            if clock.monotonic() > deadline:
                raise DeviceError("The FieldTrip buffer has no header yet. Start the acquisition.")
            self.report_wait("Waiting for a measurement to begin in the FieldTrip buffer.")
            time.sleep(0.1)
        if len(header) < protocol.HEADER.size:
            raise DeviceError("The FieldTrip buffer's header is not readable: it is cut short.")
        if not (self._measurement and self._measurement.goes_on_in(header)):
            self._measurement = self._begin(header, self._measurement)
        self._held, self._read_at = protocol.HEADER.unpack_from(header)[1], 0.0
        return self._measurement.array

    def _begin(self, header: bytes, before: Measurement | None) -> Measurement:
        settings = self.settings
        array, scales = describe(header, settings.unit, self.trigger_names)
        factors = [settings.multipliers.get(kind, 1.0) for kind in array.kinds]
        held = protocol.HEADER.unpack_from(header)[1]
        if before or self.occasion == "new part":  # it began during the run, so all of it is wanted
            first = 0
        elif self.occasion == "restart":  # what the buffer holds may be recorded already
            first = held
        else:
            first = max(0, held - round(settings.backlog * array.sfreq))
        measurement = Measurement(header, array, scales / factors, first)
        pose = before.array.dev_head if before else None
        if pose is not None and array.dev_head is not None and np.array_equal(pose, array.dev_head):
            measurement.warn(
                "The new measurement has the very head transform of the last one, so its HPI "
                "result is probably left over. Measure the head position again."
            )
        return measurement

    def _ask(self, command: int, body: bytes = b"") -> bytes | None:
        """The answer's body, or None if the buffer says that it has no such thing."""
        assert self._socket
        try:
            protocol.send(self._socket, command, body)
            status, answer = protocol.next_message(self._socket)
        except OSError as error:
            self._socket.close()  # a late answer must not pass for that to the next request
            raise DeviceError(
                f"{self.settings.host}:{self.settings.port} does not answer as a FieldTrip buffer "
                f"({error}). Its usual port is 1972."
            ) from None
        return bytes(answer) if status in (protocol.GET_OK, protocol.WAIT_OK) else None

    def read(self, timeout: float) -> Chunk | None:
        measurement = self._measurement
        assert measurement
        if (wait := self._read_at - clock.monotonic()) > 0:
            time.sleep(min(wait, timeout))
            if wait > timeout:
                return None
        try:
            chunk = measurement.read(self._ask, timeout)
        except (struct.error, IndexError, ValueError) as error:
            if isinstance(error, DeviceError):
                raise
            raise DeviceError(f"The FieldTrip buffer's answer is not readable: {error}.") from None
        sfreq = measurement.array.sfreq
        if chunk and self._held - measurement.position > _UNPACED_SECONDS * sfreq:
            self._read_at = clock.monotonic() + chunk.data.shape[1] / sfreq / _CATCH_UP_SPEED
        return chunk

    def close(self) -> None:
        if self._socket:
            self._socket.close()
