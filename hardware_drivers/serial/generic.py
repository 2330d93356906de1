"""A device whose delimited lines or fixed binary frames the config describes."""

import struct
from collections.abc import Sequence
from functools import reduce
from math import ceil, isfinite
from operator import xor
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hardware_drivers.checks import Counter, Unit
from hardware_drivers.serial.decoding import Decoder, LineDecoder, Sample
from hardware_drivers.serial.ports import PortSettings, SerialDriver
from rtmeg.sensors.array import SensorArray, named_by
from rtmeg.sensors.units import channel_meaning
from rtmeg.settings import Positive

_MOST_LOST = 100_000
_LONGEST_FRAME = 1 << 16
_CHECKSUMS = {"sum8": lambda body: sum(body) & 0xFF, "xor8": lambda body: reduce(xor, body, 0)}


class GenericSettings(PortSettings):
    sfreq: Positive
    """The rate at which the device sends samples. Unit: Hz."""
    channels: Annotated[list[str], Field(min_length=1)]
    """A name for each field of a line or frame, in order. `""` skips a field."""
    unit: Unit | None = None
    """The unit of all the channels, such as `"nT"`."""
    units: dict[str, Unit | Literal["trigger", ""]] = {}
    """The units of single channels, as in `{ button = "trigger" }`. `"trigger"` marks a trigger
    channel, which is not scaled."""
    scale: float = 1.0
    """A channel's value, in its unit, is (field − `offset`) × `scale`."""
    offset: float = 0.0
    """The number that the device sends for a value of zero."""
    counter: str | None = None
    """The name of the field that counts samples. It shows lost ones, and is not recorded."""
    counter_step: Positive | None = None
    """By how much the counter advances with each sample. Default: learnt."""
    counter_wrap: Annotated[int, Field(ge=2)] | None = None
    """The value at which the counter starts again from 0."""
    start_command: str = ""
    """Text that is sent to the device when its port is opened."""
    delimiter: Annotated[str, Field(min_length=1)] = ","
    """What separates the fields of a line."""
    prefix: str = ""
    """What every line of samples begins with. Other lines are skipped if they begin with `#`."""
    sync: Annotated[str, Field(pattern=r"^( ?[0-9a-fA-F]{2})+$")] | None = None
    """For binary frames, their first bytes in hexadecimal, such as `"AA55"`."""
    layout: str | None = None
    """The bytes after `sync`, as a format of Python's `struct`, such as `"<H2fB"`."""
    checksum: Literal["sum8", "xor8"] | None = None
    """`"sum8"` or `"xor8"`, if one last byte holds that checksum of the bytes in `layout`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if unknown := {*self.units, *filter(None, [self.counter])} - set(self.channels):
            raise ValueError(f'"{unknown.pop()}" is not one of the channels')
        if not self.kept:
            raise ValueError("channels names nothing to record")
        if bool(self.sync) != bool(self.layout):
            raise ValueError('binary frames need both sync = "AA55" and layout = "<3f"')
        if self.layout:
            if not self.layout.startswith(("<", ">")) or set(self.layout) & set("spc"):
                raise ValueError(
                    'layout is a byte order, "<" or ">", and then numbers such as "3f"'
                )
            try:
                size = min(struct.calcsize(self.layout), _LONGEST_FRAME)
                count = len(struct.unpack(self.layout, bytes(size)))
            except struct.error as error:
                raise ValueError(f"layout is not a format of Python's struct: {error}") from None
            if count != len(self.channels):
                raise ValueError(f"layout holds {count} values for {len(self.channels)} channels")
        return self

    @property
    def kept(self) -> dict[int, tuple[str, str, float]]:
        """By position, the kind, unit and factor of each field that is recorded."""
        stated = [self.units.get(name, self.unit or "") for name in self.channels]
        return {
            n: channel_meaning(unit, unit, None)
            for n, (name, unit) in enumerate(zip(self.channels, stated, strict=True))
            if name and name != self.counter
        }


class _Fields(Decoder):
    """Turns a line's or a frame's numbers into a sample."""

    def __init__(self, settings: GenericSettings) -> None:
        super().__init__()
        self.settings = s = settings
        self._terms = [
            (n, 0.0, 1.0) if kind == "stim" else (n, s.offset, s.scale * factor)
            for n, (kind, _, factor) in s.kept.items()
        ]
        self._counted = s.channels.index(s.counter) if s.counter else None
        self.counter = Counter(_MOST_LOST, s.counter_step, s.counter_wrap)

    def convert(self, fields: Sequence[float] | Sequence[bytes]) -> Sample:
        values = [(float(fields[n]) - offset) * factor for n, offset, factor in self._terms]
        number = None if self._counted is None else float(fields[self._counted])
        return self.sample(values, number if number is not None and isfinite(number) else None)


class TextDecoder(_Fields, LineDecoder):
    def __init__(self, settings: GenericSettings) -> None:
        self.mark = settings.prefix.encode()
        self._delimiter = settings.delimiter.encode() if settings.delimiter != " " else None
        super().__init__(settings)

    def parse(self, line: bytes) -> Sample | None:
        if not line.startswith(self.mark):
            if line.startswith(b"#"):
                return None
            raise ValueError("a line without the prefix")
        if not self.mark and line.startswith(b"#"):
            return None
        line = line.removeprefix(self.mark).strip()
        if self._delimiter != b",":
            line = line.replace(b",", b".")
        fields = line.removesuffix(self._delimiter or b"").split(self._delimiter)
        if len(fields) != len(self.settings.channels):
            raise ValueError(
                f"{len(fields)} fields where channels lists {len(self.settings.channels)}"
            )
        return self.convert(fields)


class FrameDecoder(_Fields):
    """A frame counts once its checksum fits or, if it has none, once the next frame begins."""

    def __init__(self, settings: GenericSettings) -> None:
        super().__init__(settings)
        self._sync, self._body = (
            bytes.fromhex(settings.sync or ""),
            struct.Struct(settings.layout or ""),
        )
        self._checksum = _CHECKSUMS.get(settings.checksum or "")
        self._size = len(self._sync) + self._body.size + bool(self._checksum)
        self._buffer, self._skipped, self._locked = bytearray(), 0, False

    def _fits(self, at: int) -> bool:
        buffer, end = self._buffer, at + self._size
        if not buffer.startswith(self._sync, at):
            return False
        if self._checksum:
            return self._checksum(buffer[at + len(self._sync) : end - 1]) == buffer[end - 1]
        return buffer.startswith(self._sync, end)

    def feed(self, content: bytes) -> list[Sample]:
        buffer, samples = self._buffer, []
        buffer += content
        ahead = 0 if self._checksum else len(self._sync)
        # Data can imitate the sync bytes, so it takes two frames in a row to find the rhythm.
        while len(buffer) >= self._size * (2 - self._locked) + ahead:
            self._locked = self._fits(0) and (self._locked or self._fits(self._size))
            if self._locked:
                self._damaged = ceil(self._skipped / self._size)
                samples.append(self.convert(self._body.unpack_from(buffer, len(self._sync))))
                step, self._skipped = self._size, 0
            else:
                found = buffer.find(self._sync, 1)
                step = found if found > 0 else max(1, len(buffer) - len(self._sync) + 1)
                self._skipped += step
                self.problem = f"no frames of {self._size} bytes that fit sync, layout and checksum"
            del buffer[:step]
        return samples


class GenericDriver(SerialDriver):
    Settings = GenericSettings

    def open(self) -> SensorArray:
        settings = self.settings
        lines = named_by(self.trigger_names, [settings.channels[n] for n in settings.kept])
        units = dict.fromkeys(lines, "trigger") | settings.units
        self.settings = settings.model_copy(update={"units": units})
        return super().open()

    def decoder(self) -> Decoder:
        return (FrameDecoder if self.settings.layout else TextDecoder)(self.settings)

    def start(self) -> SensorArray:
        settings, count = self.settings, len(self.ports)
        self.send(settings.start_command.encode())
        stems = [f"{label}_" for label in self.labels("P")] if count > 1 else [""]
        names = [stem + settings.channels[n] for stem in stems for n in settings.kept]
        kinds, units, _ = zip(*settings.kept.values(), strict=True)
        return SensorArray.create(names, settings.sfreq, kinds * count, units=units * count)
