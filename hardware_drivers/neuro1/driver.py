"""Reads the Neuro-1's samples; on request also its sensor status, and sends it commands."""

import socket
from collections import deque
from contextlib import closing
from dataclasses import replace
from math import ceil

import numpy as np

from hardware_drivers.checks import Counter, check_fields
from hardware_drivers.neuro1.commands import send_commands
from hardware_drivers.neuro1.frames import Frame, Framer, receive
from hardware_drivers.neuro1.settings import Neuro1Settings
from hardware_drivers.neuro1.status import COLS, Status
from hardware_drivers.tcp import connect
from rtmeg import clock
from rtmeg.drivers import Chunk, Driver
from rtmeg.errors import DeviceError, InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.units import parse_unit
from rtmeg.types import Json, Matrix

_MOST_LOST_FRAMES = 100_000


class Neuro1Driver(Driver):
    Settings = Neuro1Settings
    _socket: socket.socket | None = None
    _commanded = False

    def open(self) -> SensorArray:
        settings = self.settings
        notes, unlocked = self._prepare()
        self._socket = connect(settings.host, settings.port, settings.timeout, "the Neuro-1")
        self._framer = Framer()
        self._frames = deque(self._first_frames(self._socket))
        self._first = first = self._frames[0]
        if first.cols == COLS or len(first.payload) % (16 * first.rows):
            raise DeviceError(
                f"Port {settings.port} sends Neuro-1 frames, but no samples. They are on 8089."
            )
        self._frames[0] = first._replace(skipped=0)  # joining in mid-frame loses nothing
        self._counter = Counter(_MOST_LOST_FRAMES, settings.frame_step)
        array = self._describe(first, unlocked)
        check_fields(array, self._samples(first))
        return replace(array, notes=(*array.notes, *notes))

    def _prepare(self) -> tuple[list[str], set[int]]:
        """Notes on the commands, and the slots whose laser is not locked after them."""
        settings = self.settings
        if not settings.status_port:
            return self._command(None), set()
        with closing(Status(settings.host, settings.status_port, settings.timeout)) as status:
            status.open()
            notes = self._command(status)
        return notes, {slot for slot, sensor in status.sensors.items() if not sensor.locked}

    def _command(self, status: Status | None) -> list[str]:
        """Commands go once in a run: later, they would upset sensors that are measuring."""
        if self._commanded or self.occasion != "start" or not self.settings.commands:
            return []
        self._commanded = True
        return send_commands(self.settings, status, self.report_wait)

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

    def _first_frames(self, connection: socket.socket) -> list[Frame]:
        deadline = clock.monotonic() + self.settings.timeout
        while (left := deadline - clock.monotonic()) > 0:
            if frames := self._framer.feed(receive(connection, left)):
                return frames
        raise DeviceError(
            f"No Neuro-1 frame came from {self.settings.host}:{self.settings.port} in "
            f"{self.settings.timeout:g} s. Samples are on port 8089 and status on 8090."
        )

    def _samples(self, frame: Frame) -> Matrix:
        rows = np.frombuffer(frame.payload, "<f4").reshape(4 * frame.rows, -1)
        return rows[self._rows] * self._scales

    def read(self, timeout: float) -> Chunk | None:
        assert self._socket
        if not self._frames:
            self._frames += self._framer.feed(receive(self._socket, timeout))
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
