"""Serial devices on pseudo-terminals, which Linux and macOS have."""

import os
import struct
import sys
from contextlib import suppress

import numpy as np

from hardware_drivers.serial.qtfm import COUNTS_PER_TESLA
from rtmeg.emulators import Emulator
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.types import Matrix

_MOST_PORTS, _MOST_FIELDS = 8, 24


class Terminal:
    """The device's end of a line. As on a real one, what nobody reads is lost."""

    path: str
    _near: int
    _far: int

    def __init__(self) -> None:
        if sys.platform == "win32":
            raise InputError(
                "Serial devices are emulated on pseudo-terminals, which Windows lacks."
            )
        import tty

        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.path = os.ttyname(self._far)

    def write(self, content: bytes) -> None:
        with suppress(BlockingIOError):
            os.write(self._near, content)

    def read(self) -> bytes:
        with suppress(BlockingIOError):
            return os.read(self._near, 4096)
        return b""

    def close(self) -> None:
        os.close(self._near)
        os.close(self._far)


class _SerialEmulator(Emulator):
    """Serves the first magnetometers: `width` of them on each of up to `most` ports."""

    driver, most, width = "", _MOST_PORTS, 1

    def __init__(self, array: SensorArray, port: int) -> None:
        super().__init__(array, port)
        self._picks = array.of_kind("mag")[: self.most * self.width]
        if not len(self._picks):
            raise InputError("The source has no magnetometer to serve.")
        self.channels = dict(zip(array.named(self._picks), self._picks.tolist(), strict=True))
        self.terminals = [Terminal() for _ in self._picks[:: self.width]]
        self.source = {"driver": self.driver, "ports": [t.path for t in self.terminals]}
        self.source |= {"names" if self.width == 1 else "channels": list(self.channels)}
        self.source["sfreq"], self.count = array.sfreq, 0

    def encode(self, number: int, commands: bytes, fields: Matrix) -> bytes:
        """What port `number` sends for the commands it got and these samples, (n, width)."""
        raise NotImplementedError

    def send(self, data: Matrix) -> None:
        fields = np.nan_to_num(data[self._picks].T)
        for number, terminal in enumerate(self.terminals):
            own = fields[:, number * self.width : (number + 1) * self.width]
            terminal.write(self.encode(number, terminal.read(), own))
        self.count += len(fields)

    def close(self) -> None:
        for terminal in self.terminals:
            terminal.close()


class QzfmEmulator(_SerialEmulator):
    driver, simulated = "qzfm", {"sfreq": 200, "sensors": 1}

    def __init__(self, array: SensorArray, port: int) -> None:
        super().__init__(array, port)
        self.heard = [b""] * len(self.terminals)

    def encode(self, number: int, commands: bytes, fields: Matrix) -> bytes:
        self.heard[number] = heard = (self.heard[number] + commands)[-256:]
        if heard.rfind(b"7") > heard.rfind(b"8"):
            counts = np.clip(np.rint(fields[:, 0] * 1e14) + 8388608, 0, 9_999_999)
            return b"".join(b"!%07d\r\n" % count for count in counts)
        lines = [b"|%d%d" % (flag, b">" in heard) for flag in (1, 2, 3)]
        lines += [b"~0733582.50", b"~0832700.00", b"~0932768.00"] * (b"D" in heard)
        return b"\r\n".join([*lines, *[b"#Calibration 1.00"] * (b"9" in commands), b""])


class Qtfm1Emulator(_SerialEmulator):
    driver, simulated = "qtfm", {"array": "scalar", "sfreq": 200, "sensors": 3}

    def __init__(self, array: SensorArray, port: int) -> None:
        super().__init__(array, port)
        # A recording from a shielded room is lifted into the sensor's range.
        self._lift = 50e-6 if array.bias is None else 0.0

    def encode(self, number: int, commands: bytes, fields: Matrix) -> bytes:
        answer = b"#DT%.6f\r\n" % (1 / self.array.sfreq) * (b"p" in commands)
        counts = np.rint((fields[:, 0] + self._lift) * COUNTS_PER_TESLA)
        return answer + b"".join(b"!%d@100\r\n" % count for count in counts)


class Qtfm2Emulator(Qtfm1Emulator):
    simulated = {"array": "scalar", "sfreq": 250, "sensors": 3}

    def encode(self, number: int, commands: bytes, fields: Matrix) -> bytes:
        return b"".join(
            b"!%.3f_@%03d>%ds139\r\n" % (1e9 * field, 2 * n % 500, 1000 * n / self.array.sfreq)
            for n, field in enumerate(fields[:, 0] + self._lift, self.count)
        )


class TextEmulator(_SerialEmulator):
    driver, most, width, simulated = "serial", 1, _MOST_FIELDS, {"sfreq": 100, "sensors": 2}

    def __init__(self, array: SensorArray, port: int) -> None:
        super().__init__(array, port)
        self.source |= {"channels": ["count", *self.channels], "unit": "pT"}
        self.source |= {"counter": "count", "counter_step": 1, "counter_wrap": 1 << 16}

    def encode(self, number: int, commands: bytes, fields: Matrix) -> bytes:
        rows = enumerate((1e12 * fields).tolist(), self.count)
        return b"".join(self.row(n % (1 << 16), values) for n, values in rows)

    def row(self, count: int, values: list[float]) -> bytes:
        return b",".join([b"%d" % count, *(b"%.4f" % value for value in values)]) + b"\r\n"


class FrameEmulator(TextEmulator):
    def __init__(self, array: SensorArray, port: int) -> None:
        super().__init__(array, port)
        self.source |= {"sync": "AA55", "layout": f"<H{len(self.channels)}d", "checksum": "sum8"}

    def row(self, count: int, values: list[float]) -> bytes:
        body = struct.pack(self.source["layout"], count, *values)
        return b"\xaa\x55" + body + bytes([sum(body) & 0xFF])
