"""The sensors' status, by which alone the end of a command can be seen."""

import re
import socket
from typing import NamedTuple

from hardware_drivers.neuro1.frames import Frame, Framer, receive
from hardware_drivers.tcp import connect
from rtmeg import clock
from rtmeg.errors import DeviceError

COLS, ROW_BYTES = 600, 300
_KEY = re.compile(rb"([A-Z]{3})[\s:=]*(\d+)")


class Task(NamedTuple):
    """A command that takes time, and the bits of STS for it: while it runs, and once it is done."""

    aim: str
    running: int
    done: int


TASKS = {
    "Sensor|Reboot": Task("pass the light check", 0, 1 << 1),
    "Sensor|Auto Start": Task("finish starting", 1 << 2, 1 << 3),
    "Sensor|Field Zero ON": Task("zero the field", 1 << 4, 1 << 5),
    "Sensor|Ortho & Calibrate": Task("calibrate", 1 << 6, 1 << 7),
}


class Sensor(NamedTuple):
    active: bool
    locked: bool
    bits: int

    def busy(self, task: Task) -> bool:
        """A task with no bit for running runs until it is done."""
        return bool(self.bits & task.running) if task.running else not self.bits & task.done

    def finished(self, task: Task) -> bool:
        return bool(self.bits & task.done) and not self.busy(task)


def sensors_in(frame: Frame) -> dict[int, Sensor]:
    """By slot, from 1. The first half of the rows is for display."""
    sensors = {}
    for slot in range(frame.rows):
        start = (frame.rows + slot) * ROW_BYTES
        keys = {k: int(v) for k, v in _KEY.findall(frame.payload[start : start + ROW_BYTES])}
        active, locked = keys.get(b"ACT", 1) == 1, keys.get(b"LLS") == 1
        sensors[slot + 1] = Sensor(active, locked, keys.get(b"STS", 0))
    return sensors


class Status:
    """The latest that the status port has said."""

    def __init__(self, host: str, port: int, timeout: float) -> None:
        self._address, self._timeout = (host, port), timeout
        self._socket: socket.socket | None = None
        self.sensors: dict[int, Sensor] = {}

    def open(self) -> None:
        deadline = clock.monotonic() + self._timeout
        while not self.sensors:
            if clock.monotonic() > deadline:
                host, port = self._address
                raise DeviceError(
                    f"No Neuro-1 frame came from {host}:{port} in {self._timeout:g} s. "
                    "Samples are on port 8089 and status on 8090."
                )
            self.poll(0.1)

    def poll(self, timeout: float) -> None:
        """Take in what comes within `timeout`. After a `DeviceError`, the next call reconnects."""
        if not self._socket:
            self._socket = connect(*self._address, self._timeout, "the Neuro-1's status")
            self._framer = Framer()
        try:
            frames = self._framer.feed(receive(self._socket, timeout))
        except (OSError, DeviceError) as error:
            self.close()
            raise DeviceError(f"The Neuro-1's status was lost: {error}") from None
        for frame in frames[-1:]:
            if len(frame.payload) != 2 * frame.rows * ROW_BYTES:
                port = self._address[1]
                raise DeviceError(f"Port {port} does not send sensor status. That is on 8090.")
            self.sensors = sensors_in(frame)

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None
