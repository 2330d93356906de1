"""An emulated Neuro-1's sensors: slow to obey, and heard only through their status."""

import itertools
import socket
import time

from hardware_drivers.neuro1.frames import pack_frame
from hardware_drivers.neuro1.status import COLS, ROW_BYTES, TASKS, Task
from hardware_drivers.tcp import receive
from rtmeg import clock

_REBOOT, _AUTO_START = TASKS["Sensor|Reboot"], TASKS["Sensor|Auto Start"]
_CONSTANT_BITS = 1 | 1 << 24  # triaxial, and one of the high bits that real units set
_LONGEST_COMMAND = 4096
_FRAMES_PER_COMMAND = 15


class Panel:
    """The first `used` slots hold sensors, which are running. The empty ones never finish a task."""

    def __init__(self, slots: int, used: int) -> None:
        self.slots, self.used = slots, used
        self.seconds = 3.0  # that the slowest sensor takes over a command
        self.faulty: set[int] = set()  # slots that finish starting without a lock
        self.heard: list[str] = []
        self._begun: list[tuple[float, Task]] = []

    def bits(self, slot: int, now: float) -> int:
        filled = slot <= self.used
        bits = sum(task.done for task in TASKS.values()) if filled else 0
        for at, task in self._begun:
            progress = (now - at) / self.seconds
            if progress < 0.2:  # the status lags behind the command
                break
            # A sensor must have passed its light check to start, and have started to do more.
            needs = 0 if task is _REBOOT else (_REBOOT if task is _AUTO_START else _AUTO_START).done
            able = filled and bits & needs == needs
            bits = 0 if task is _REBOOT else bits & ~task.done
            done = able and progress >= 0.6 + 0.4 * slot / self.used
            bits |= task.done if done else task.running
        return bits | _CONSTANT_BITS

    def locked(self, slot: int, now: float) -> bool:
        return slot not in self.faulty and bool(self.bits(slot, now) & _AUTO_START.done)

    def obey(self, client: socket.socket) -> None:
        """Take commands, and answer none."""
        while (size := int.from_bytes(receive(client, 4), "big")) <= _LONGEST_COMMAND:
            self.heard.append(command := receive(client, size).decode(errors="replace"))
            if command in TASKS:
                self._begun.append((clock.monotonic(), TASKS[command]))
        while client.recv(4096):  # a length in the wrong byte order swallows all that follows
            pass

    def tell(self, client: socket.socket) -> None:
        slots = range(1, self.slots + 1)
        for number in itertools.count():
            now = clock.monotonic()
            rows = [f"Sensor {slot}" for slot in slots]
            rows += [
                f"ACT1 LLS{self.locked(s, now):d} BFX-1.5 STS{self.bits(s, now)}" for s in slots
            ]
            payload = "".join(row.ljust(ROW_BYTES) for row in rows).encode()
            client.sendall(pack_frame(number, self.slots, COLS, payload))
            time.sleep(self.seconds / _FRAMES_PER_COMMAND)
