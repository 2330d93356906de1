"""QuSpin's zero-field OPM."""

import re
from collections import defaultdict, deque
from collections.abc import Callable
from typing import Literal

from pydantic import Field

from hardware_drivers.serial.decoding import LineDecoder, Sample
from hardware_drivers.serial.ports import Port, PortSettings, SerialDriver
from rtmeg import clock
from rtmeg.sensors.array import SensorArray
from rtmeg.settings import Positive

_SAMPLE = re.compile(rb"!\d{7}")
_NULLING = {b"07": "Bz", b"08": "By", b"09": "B0"}
_AXES = {"x": b"G", "y": b"@", "z": b"?"}
_TEMPERATURE_LOCK, _LASER_LOCK = b"2", b"3"


class QzfmSettings(PortSettings):
    axis: Literal["x", "y", "z"] = "z"
    """The one axis that streams: `"x"`, `"y"` or `"z"`."""
    sfreq: Positive = 200.0
    """The rate at which the sensors send samples. Unit: Hz."""
    startup: bool = True
    """Whether the driver starts the sensors, waits for both locks, zeroes and calibrates. If false,
    it only selects the axis and streams."""
    startup_timeout: float = Field(default=240.0, gt=0, le=400)
    """How long the whole start-up may take. Unit: s."""
    settle: float = Field(default=2.0, gt=0, le=60)
    """Zeroing ends once the nulling fields have kept within `steady` for this long. Unit: s."""
    steady: Positive = 100e-12
    """How far the nulling fields may vary and still count as steady. Unit: T."""


class QzfmDecoder(LineDecoder):
    mark = b"!"

    def __init__(self) -> None:
        super().__init__()
        self.flags: dict[bytes, bool] = {}
        self.message = ""
        self.nulling: dict[str, deque[tuple[float, float]]] = defaultdict(lambda: deque(maxlen=999))

    def parse(self, line: bytes) -> Sample | None:
        if _SAMPLE.fullmatch(line):
            return self.sample(((int(line[1:]) - 8388608) * 1e-14,))
        if line[:1] == b"#" and not _SAMPLE.search(line):
            self.message = line[1:].decode(errors="replace").strip()
        elif re.fullmatch(rb"\|\d[01]", line):
            self.flags[line[1:2]] = line[2:] == b"1"
        elif not re.fullmatch(rb"~\d\d[-+.\d]+", line):
            raise ValueError("not a line of a QZFM")
        elif line[1:3] in _NULLING:
            reading = clock.monotonic(), (float(line[3:]) - 32768) * 1e-12
            self.nulling[_NULLING[line[1:3]]].append(reading)
        return None

    @property
    def locked(self) -> bool:
        return bool(self.flags.get(_TEMPERATURE_LOCK) and self.flags.get(_LASER_LOCK))

    def steady(self, seconds: float, spread: float) -> bool:
        """Whether each nulling field has kept within `spread` for this long."""
        since = clock.monotonic() - seconds
        for readings in (self.nulling[name] for name in _NULLING.values()):
            earlier = [field for at, field in readings if at < since][-1:]
            fields = earlier + [field for at, field in readings if at >= since]
            if not earlier or max(fields) - min(fields) > spread:
                return False
        return True


class QzfmDriver(SerialDriver):
    Settings = QzfmSettings
    _notes: tuple[str, ...] | None = None

    def decoder(self) -> QzfmDecoder:
        return QzfmDecoder()

    def start(self) -> SensorArray:
        settings = self.settings
        # After a reconnection, sensors that still stream keep their zero.
        again = self._notes is not None or self.occasion != "start"
        streaming = again and self.wait_for(lambda port: port.samples, 0.5, None)
        if not streaming:
            self._notes = self._start_up() if settings.startup else ()
            self.send(_AXES[settings.axis] + b"7")
        return SensorArray.create(self.labels("QZFM"), settings.sfreq, notes=self._notes or ())

    def _start_up(self) -> tuple[str, ...]:
        settings, deadline = self.settings, clock.monotonic() + self.settings.startup_timeout

        def step(
            command: bytes, aim: str, done: Callable[[QzfmDecoder], object], problem: str
        ) -> None:
            def reached(port: Port) -> object:
                self.report_wait(f"Waiting for the QZFM sensors to {aim}.")
                return done(port.decoder)

            self.send(command)
            self.wait_for(reached, deadline - clock.monotonic(), lambda p: f"{p.path} {problem}")

        self.send(b"8>")  # status does not update while samples stream
        self.wait_for(lambda port: port.decoder.flags, settings.timeout, Port.diagnosis)
        step(
            b"",
            "warm up and lock",
            lambda d: d.locked,
            "did not lock its temperature and laser in time.",
        )
        for port in self.ports:
            port.decoder.nulling.clear()
        step(
            b"iD",
            "zero the field",
            lambda d: d.steady(settings.settle, settings.steady),
            "found no steady zero. The field may be too large or restless; see [source] steady.",
        )
        settled = clock.monotonic() + settings.settle
        step(
            b"E",
            "settle",
            lambda d: d.locked and clock.monotonic() > settled,
            "lost its lock in zeroing.",
        )
        for port in self.ports:
            port.decoder.message = ""
        step(b"9", "calibrate", lambda d: d.message, "did not answer the calibration.")
        notes = []
        for name, port in zip(self.labels("QZFM"), self.ports, strict=True):
            port.samples.clear()
            fields = ", ".join(
                f"{k} {1e12 * v[-1][1]:.0f}" for k, v in port.decoder.nulling.items()
            )
            notes.append(f'{name} nulls {fields} pT. Calibration: "{port.decoder.message}".')
        return tuple(notes)
