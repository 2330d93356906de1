"""Reads the Neuro-1's samples; on request also its sensor status, and sends it commands."""

import re
import socket
import time
from collections import deque
from math import ceil
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from hardware_drivers.checks import Counter, Unit, check_fields
from hardware_drivers.neuro1.frames import Frame, Framer
from hardware_drivers.tcp import connect
from rtmeg.drivers import Chunk, Driver, DriverSettings
from rtmeg.errors import DeviceError, InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.units import parse_unit
from rtmeg.types import Json, Matrix

Port = Annotated[int, Field(ge=1, le=65535)]
Sign = Literal[1, -1]
_STATUS_COLS, _STATUS_ROW = 600, 300
_MOST_LOST_FRAMES = 100_000


class Neuro1Settings(DriverSettings):
    host: str = "127.0.0.1"
    port: Port = 8089
    sensors: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=1)] | None = None
    aux: bool = True
    unit: Unit = "pT"
    signs: tuple[Sign, Sign, Sign] = (1, 1, 1)
    frame_step: Annotated[int, Field(ge=1)] | None = None
    status_port: Port | None = None
    commands: list[str] = []
    command_port: Port = 8092
    command_byte_order: Literal["big", "little"] = "big"
    timeout: float = Field(default=5.0, gt=0, le=120)


class Neuro1Driver(Driver):
    Settings = Neuro1Settings
    _socket: socket.socket | None = None
    _commanded = False

    def open(self) -> SensorArray:
        settings = self.settings
        if settings.commands and not self._commanded:
            self._send_commands()
        unlocked = self._unlocked() if settings.status_port else set()
        self._socket = connect(settings.host, settings.port, settings.timeout, "the Neuro-1")
        self._framer = Framer()
        self._frames = deque(self._first_frames(self._socket, self._framer, settings.port))
        self._first = first = self._frames[0]
        if first.cols == _STATUS_COLS or len(first.payload) % (16 * first.rows):
            raise DeviceError(
                f"Port {settings.port} sends Neuro-1 frames, but no samples. They are on 8089."
            )
        self._frames[0] = first._replace(skipped=0)  # joining in mid-frame loses nothing
        self._counter = Counter(_MOST_LOST_FRAMES, settings.frame_step)
        array = self._describe(first, unlocked)
        check_fields(array, self._samples(first))
        return array

    def _describe(self, frame: Frame, unlocked: set[int]) -> SensorArray:
        settings, slots = self.settings, range(1, frame.rows + 1)
        if beyond := set(settings.sensors or ()) - set(slots):
            raise InputError(f"[source] sensors lists {max(beyond)}; there are {frame.rows} slots.")
        unit, scale = parse_unit(settings.unit) or ("", 1.0)
        if unit != "T":
            raise InputError('[source] unit must be one of field, such as "pT".')
        chosen = [(axis, slot) for axis in range(3) for slot in settings.sensors or slots]
        chosen += [(3, slot) for slot in slots if settings.aux]
        self._rows = np.array([axis * frame.rows + slot - 1 for axis, slot in chosen])
        factors = [*(scale * sign for sign in settings.signs), 1.0]
        self._scales = np.array([[factors[axis]] for axis, _ in chosen])
        names = [f"{('X', 'Y', 'Z', 'AUX')[axis]}{slot}" for axis, slot in chosen]
        more: Json = {"bads": tuple(f"{'XYZ'[a]}{s}" for a, s in chosen if a < 3 and s in unlocked)}
        if "unit" not in settings.model_fields_set:
            more["notes"] = ("The Neuro-1 states no unit, so pT is assumed. See [source] unit.",)
        kinds = ["misc" if axis == 3 else "mag" for axis, _ in chosen]
        return SensorArray.create(names, frame.cols, kinds, **more)

    def _first_frames(self, connection: socket.socket, framer: Framer, port: int) -> list[Frame]:
        deadline = time.monotonic() + self.settings.timeout
        while (left := deadline - time.monotonic()) > 0:
            if frames := framer.feed(_receive(connection, left)):
                return frames
        raise DeviceError(
            f"No Neuro-1 frame came from {self.settings.host}:{port} in "
            f"{self.settings.timeout:g} s. Samples are on port 8089 and status on 8090."
        )

    def _unlocked(self) -> set[int]:
        """The slots whose laser is not locked."""
        host, port = self.settings.host, self.settings.status_port
        with connect(host, port, self.settings.timeout, "the Neuro-1's status") as connection:
            frame = self._first_frames(connection, Framer(), port)[0]
        if len(frame.payload) != 2 * frame.rows * _STATUS_ROW:
            raise DeviceError(f"Port {port} does not send sensor status. That is on 8090.")
        starts = range(frame.rows * _STATUS_ROW, len(frame.payload), _STATUS_ROW)
        rows = (frame.payload[start : start + _STATUS_ROW] for start in starts)
        return {slot for slot, row in enumerate(rows, 1) if not re.search(rb"LLS[\s:=]*1", row)}

    def _send_commands(self) -> None:
        settings = self.settings
        with connect(settings.host, settings.command_port, settings.timeout, "the Neuro-1") as port:
            for text in map(str.encode, settings.commands):
                port.sendall(len(text).to_bytes(4, settings.command_byte_order) + text)
        self._commanded = True

    def _samples(self, frame: Frame) -> Matrix:
        rows = np.frombuffer(frame.payload, "<f4").reshape(4 * frame.rows, -1)
        return rows[self._rows] * self._scales

    def read(self, timeout: float) -> Chunk | None:
        assert self._socket
        if not self._frames:
            self._frames += self._framer.feed(_receive(self._socket, timeout))
        if not self._frames:
            return None
        frame = self._frames.popleft()
        if frame[1:3] != self._first[1:3] or len(frame.payload) % (16 * frame.rows):
            raise DeviceError("The Neuro-1 changed its rate or its slots.")
        data = self._samples(frame)
        lost = self._counter.missing(frame.number, ceil(frame.skipped / frame.size))
        return Chunk(data, lost * data.shape[1])

    def close(self) -> None:
        if self._socket:
            self._socket.close()


def _receive(connection: socket.socket, timeout: float) -> bytes:
    connection.settimeout(max(timeout, 1e-3))
    try:
        if content := connection.recv(1 << 18):
            return content
    except TimeoutError:
        return b""
    raise DeviceError("The Neuro-1 closed the connection.")
