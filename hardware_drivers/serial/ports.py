"""What all serial drivers share: opening, probing and reading one port or several."""

import time
from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any, Self

import numpy as np
import serial
from pydantic import Field, model_validator
from serial.tools.list_ports import comports

from hardware_drivers.checks import check_fields
from hardware_drivers.serial.decoding import Decoder, Sample
from hardware_drivers.serial.merge import Merger
from rtmeg import clock
from rtmeg.drivers import Chunk, Driver, DriverSettings
from rtmeg.errors import DeviceError, listing
from rtmeg.sensors.array import SensorArray

_POLL_SECONDS = 0.004
_RETRY_SECONDS = 1.0


class PortSettings(DriverSettings):
    port: str | None = None
    """The serial port, such as `"COM3"` or `"/dev/ttyUSB0"`. Give either this or `ports`."""
    ports: list[str] = []
    """Several ports, each with one device."""
    baud: int = Field(default=115200, ge=50)
    """The speed of the ports, which always use 8 data bits, no parity and 1 stop bit. Unit:
    baud."""
    names: list[str] = []
    """A name for each port's sensor. Default: numbered."""
    timeout: float = Field(default=5.0, gt=0, le=120)
    """How long to wait for the first sample. Unit: s."""

    @property
    def paths(self) -> list[str]:
        return [self.port] if self.port else self.ports

    @model_validator(mode="after")
    def _has_ports(self) -> Self:
        if bool(self.port) == bool(self.ports) or len(set(self.ports)) < len(self.ports):
            raise ValueError('give port = "COM3", or ports = ["COM3", "COM4"] with no repeats')
        if self.names and len(self.names) != len(self.paths):
            raise ValueError(f"names must hold one for each of the {len(self.paths)} ports")
        return self


class Port:
    """An open port. Decoded samples wait in `samples`."""

    def __init__(self, path: str, baud: int, decoder: Any) -> None:
        self.path, self.baud, self.decoder = path, baud, decoder
        self.samples: list[Sample] = []
        self.received = 0
        try:
            self.line = serial.Serial(path, baud, timeout=0, write_timeout=1, exclusive=True)
        except (OSError, ValueError) as error:
            raise DeviceError(
                f"Cannot open the serial port {path} ({error}). Check its name, your permission, "
                f"and that no other program has it. Ports seen: {listing(p.device for p in comports())}."
            ) from None

    def poll(self) -> None:
        content = self.line.read(1 << 16)
        self.received += len(content)
        if content:
            self.samples += self.decoder.feed(content)

    def diagnosis(self) -> str:
        if not self.received:
            return (
                f"{self.path} sends nothing. Check the port, the cable and that the device is on."
            )
        return (
            f"{self.path} sent {self.received} bytes but no sample "
            f"({self.decoder.problem or 'no line or frame ended'}). "
            f"The baud rate ({self.baud}) or the format is probably wrong."
        )


class SerialDriver(Driver):
    """Subclasses give a decoder for each port, and the array once the devices stream."""

    ports: list[Port] = []

    @abstractmethod
    def decoder(self) -> Decoder: ...

    @abstractmethod
    def start(self) -> SensorArray:
        """Have the devices stream, and describe their channels, port by port."""

    def open(self) -> SensorArray:
        self.ports = []
        for path in self.settings.paths:
            self.ports.append(Port(path, self.settings.baud, self.decoder()))
        try:
            array = self.start()
            self.wait_for(lambda port: port.samples, self.settings.timeout, Port.diagnosis)
        except OSError as error:
            raise DeviceError(f"A serial port failed: {error}.") from None
        check_fields(array, np.hstack([port.samples[0].values for port in self.ports])[:, None])
        # The newest samples of all ports are the ones that belong together.
        common = min(len(port.samples) for port in self.ports)
        for port in self.ports:
            del port.samples[:-common]
        self._merger = Merger(self.settings.paths, len(array) // len(self.ports), array.sfreq)
        self._pending: deque[Chunk] = deque()
        self._retry_at = 0.0
        return array

    def send(self, command: bytes) -> None:
        for port in self.ports:
            port.line.write(command)

    def wait_for(
        self, done: Callable[[Port], object], seconds: float, failure: Callable[[Port], str] | None
    ) -> bool:
        """Poll until every port is `done`. Else raise the `failure`, or return False if none."""
        deadline = clock.monotonic() + seconds
        while waiting := [port for port in self.ports if not done(port)]:
            if clock.monotonic() > deadline:
                if failure:
                    raise DeviceError(failure(waiting[0]))
                return False
            time.sleep(_POLL_SECONDS)
            for port in self.ports:
                port.poll()
        return True

    def read(self, timeout: float) -> Chunk | None:
        deadline = clock.monotonic() + timeout
        while not self._pending:
            time.sleep(_POLL_SECONDS)
            if len(self.ports) == 1:
                self._read_one(self.ports[0])
            else:
                self._read_several()
            if clock.monotonic() > deadline:
                break
        return self._pending.popleft() if self._pending else None

    def _read_one(self, port: Port) -> None:
        try:
            port.poll()
        except OSError as error:
            if not port.samples:
                raise DeviceError(f"{port.path} was unplugged ({error}).") from None
        samples, port.samples = port.samples, []
        edges = sorted({0, *(n for n, sample in enumerate(samples) if sample.lost), len(samples)})
        for first, last in pairwise(edges):
            data = np.array([sample.values for sample in samples[first:last]], dtype=float).T
            self._pending.append(Chunk(data, samples[first].lost))

    def _read_several(self) -> None:
        """One unplugged port does not stop the others, and is tried again until it is back."""
        now = clock.monotonic()
        for number, port in enumerate(self.ports):
            try:
                port.poll()
            except OSError:
                port.line.close()
            self._merger.add(number, port.samples, now)
            port.samples = []
        closed = [n for n, port in enumerate(self.ports) if not port.line.is_open]
        if len(closed) == len(self.ports):
            raise DeviceError("All serial ports were unplugged.")
        if closed and now > self._retry_at:
            self._retry_at = now + _RETRY_SECONDS
            for n in closed:
                with suppress(DeviceError):
                    self.ports[n] = Port(self.ports[n].path, self.settings.baud, self.decoder())
        if chunk := self._merger.take(now):
            self._pending.append(chunk)

    def close(self) -> None:
        for port in self.ports:
            port.line.close()

    def labels(self, stem: str) -> list[str]:
        """A name for each port's sensor."""
        return self.settings.names or [f"{stem}{n}" for n in range(1, len(self.ports) + 1)]
