"""QuSpin's scalar OPM, in both generations."""

import re
from math import nan
from typing import Annotated, Literal

from pydantic import Field

from hardware_drivers.checks import Counter
from hardware_drivers.serial.decoding import LineDecoder, Sample
from hardware_drivers.serial.ports import Port, PortSettings, SerialDriver
from rtmeg.errors import DeviceError
from rtmeg.sensors.array import SensorArray
from rtmeg.settings import Positive

COUNTS_PER_TESLA = 6009.342147e9
_RANGE = 1e-6, 100e-6
_MOST_LOST = 10_000
_GEN1 = re.compile(rb"!(\d{1,10})(?:@(\d{1,3})(?:\^(\d{1,12}))?)?")
_GEN2 = re.compile(
    rb"!(\d{1,7}\.\d{3})([_*])(?:([XYZ])([-+]?\d{1,7}\.\d+)([=?]))?"
    rb"(?:@\d{1,3})?(?:>(\d{1,10}))?(?:s\d{1,3})?(?:v\d{1,3})?"
)
_PROBE = 8  # lines whose timestamps must fit the rate


class QtfmSettings(PortSettings):
    generation: Literal[1, 2] | None = None
    """The sensors' generation, 1 or 2. Default: detected."""
    sfreq: Positive | None = None
    """The sampling rate. Gen-2's time stamps are checked against it, and show its gaps. Unit: Hz.
    Default: Gen-1 is asked; 250 for Gen-2."""
    vector: bool = False
    """Whether Gen-2's three components are recorded too. Each is held until its next turn."""
    counter_step: Annotated[int, Field(ge=1)] | None = None
    """By how much Gen-1's cycle counter advances with each sample. Default: learnt."""
    counter_wrap: Annotated[int, Field(ge=2)] | None = None
    """The value at which that counter starts again from 0."""
    start_command: str = ""
    """Text that is sent to the device when its port is opened. The vendor's own command is not
    public."""


class QtfmDecoder(LineDecoder):
    """With no `generation` in the settings, the first whole sample decides."""

    mark = b"!"

    def __init__(self, settings: QtfmSettings) -> None:
        super().__init__()
        self.generation, self.interval = settings.generation, 0.0
        self.stamps: list[int] = []
        self._settings = settings
        self._vector = [nan] * 3 * settings.vector

    def parse(self, line: bytes) -> Sample | None:
        if match := re.fullmatch(rb"#DT\s*(\d*\.?\d+(?:[eE]-?\d+)?)\s*", line):
            self.interval = float(match[1])
        elif self.generation != 1 and (match := _GEN2.fullmatch(line)):
            return self._second(match)
        elif self.generation != 2 and (match := _GEN1.fullmatch(line)):
            return self._first(match)
        elif line[:1] not in b"#*~" or re.search(rb"!\d{4}", line):
            raise ValueError(f"not a line of a QTFM of generation {self.generation or '1 or 2'}")
        return None

    def _first(self, match: re.Match[bytes]) -> Sample:
        field, locked = int(match[1]) / COUNTS_PER_TESLA, not match[2] or int(match[2]) > 0
        if locked and not _RANGE[0] <= field <= _RANGE[1]:
            raise ValueError("a field outside the QTFM's range")
        self.generation, settings = 1, self._settings
        self.counter = self.counter or Counter(
            _MOST_LOST, settings.counter_step, settings.counter_wrap
        )
        values = (field if locked else nan, *self._vector)
        return self.sample(values, int(match[3]) if match[3] else None)

    def _second(self, match: re.Match[bytes]) -> Sample:
        self.generation, stamp = 2, int(match[6]) if match[6] else None
        step = 1000 / (self._settings.sfreq or 250.0)
        # Whole milliseconds cannot show a loss once they round by half a sample.
        if not self.counter and (step >= 2 or step == 1):
            self.counter = Counter(_MOST_LOST, step, 1 << 32)
        if stamp is not None and len(self.stamps) < _PROBE:
            self.stamps.append(stamp)
        if match[3] and self._vector:
            self._vector[b"XYZ".index(match[3])] = (
                float(match[4]) * 1e-9 if match[5] == b"=" else nan
            )
        return self.sample(
            (float(match[1]) * 1e-9 if match[2] == b"_" else nan, *self._vector), stamp
        )


class QtfmDriver(SerialDriver):
    Settings = QtfmSettings

    def decoder(self) -> QtfmDecoder:
        return QtfmDecoder(self.settings)

    def start(self) -> SensorArray:
        settings = self.settings
        self.send(settings.start_command.encode())
        self.wait_for(lambda port: port.samples, settings.timeout, Port.diagnosis)
        rates = [self._rate(port) for port in self.ports]
        if max(rates) > 1.02 * min(rates):
            raise DeviceError(f"The QTFMs run at different rates: {rates} Hz. Set them alike.")
        parts = ["", "_X", "_Y", "_Z"] if settings.vector else [""]
        names = [label + part for label in self.labels("QTFM") for part in parts]
        kinds = ["misc" if part else "mag" for part in parts] * len(self.ports)
        return SensorArray.create(names, rates[0], kinds, units=("T",) * len(names))

    def _rate(self, port: Port) -> float:
        decoder, given = port.decoder, self.settings.sfreq
        if decoder.generation == 1:
            if not given:
                port.line.write(b"p")
                self.wait_for(
                    lambda other: other is not port or decoder.interval,
                    self.settings.timeout,
                    lambda _: f"{port.path} does not report its interval. Set [source] sfreq.",
                )
            return given or 1 / decoder.interval
        rate = given or 250.0
        self.wait_for(lambda other: len(other.samples) >= _PROBE, 1.0, None)
        steps = sorted(b - a for a, b in zip(decoder.stamps, decoder.stamps[1:], strict=False))
        if len(steps) > 2 and abs((step := steps[len(steps) // 2]) - 1000 / rate) >= 1:
            raise DeviceError(
                f"{port.path} stamps its lines {step} ms apart, which is not {rate:g} Hz. "
                "Set [source] sfreq."
            )
        return rate
