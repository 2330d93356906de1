"""Chooses how each trigger line is read, and turns its samples into events."""

import json
from math import inf

import numpy as np

from rtmeg.acquire.triggers.codes import WHOLE, Changes, Codes, Onsets
from rtmeg.acquire.triggers.voltage import Voltage
from rtmeg.config.sensors import LineSettings, SensorSettings
from rtmeg.errors import InputError, listing
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Event
from rtmeg.types import Indices, Matrix, Vector

# Where one of these exists, the other trigger channels are only its bits.
COMPOSITE = ("STI101", "STI 014", "STI014")
_PORTS = (*COMPOSITE, "STI102", "STI201", "UPPT", "USPT")  # how the names of whole ports begin
_KNOWN_REST = 8  # samples of whole numbers that show where a line rests, and that it has no noise
_FEW = 64  # samples that Python compares sooner than NumPy, whose code has left the caches
_STRIDE = 256  # samples searched at once, so that the time taken grows in step with the triggers


class Line:
    """Reads codes for as long as every sample is a whole number, and a voltage from then on."""

    def __init__(
        self, array: SensorArray, name: str, settings: LineSettings, several: bool
    ) -> None:
        self.name, self._settings, self._sfreq = name, settings, array.sfreq
        read, port = settings.read, name.startswith(_PORTS)
        self._high = None if settings.rest is None else settings.rest == "high"
        self._prefix = f"{name}:" if several and not port and read != "changes" else ""
        self._open = read == "auto"
        self.reader: Changes | Codes | Voltage
        if read == "changes":
            self.reader = Changes()
        elif read == "voltage" or settings.threshold:
            self.reader, self._open = Voltage(array.sfreq, settings.threshold, self._high), False
        else:
            mask = _coil_bits(array, name) if settings.ignore is None else settings.ignore
            high = False if name in COMPOSITE and self._high is None else self._high
            self.reader = Codes(array.sfreq, mask, not port, high, read == "bits")

    def passes_over(self, start: int, samples: Vector) -> bool:
        """Whether the reader need see none of these samples, as is true of nearly every block."""
        (low, high), count = self.reader.band, len(samples)
        if start + count > self.reader.due:
            return False
        if count > _FEW:
            return bool(low <= samples.min() and samples.max() <= high)
        return all(low <= value <= high for value in samples.tolist())

    def __call__(self, start: int, samples: Vector) -> list[Event]:
        found: Onsets = []
        at = 0
        while at < len(samples):
            (low, high), due = self.reader.band, self.reader.due - start
            if at < due and low <= samples[at] <= high:
                ahead = samples[at : int(min(at + _STRIDE, due))]
                outside = np.flatnonzero(~((ahead >= low) & (ahead <= high)))
                at += int(outside[0]) if len(outside) else len(ahead)
                continue
            value = float(samples[at])
            if abs(value) < inf:
                found += self._see(start + at, value)
            elif isinstance(self.reader, Changes):
                self.reader.see(start + at, 0.0)
            at += 1
        return [Event(at, "trigger", f"{self._prefix}{code}", 0, self.name) for at, code in found]

    def describe(self) -> str:
        unseen = self._open and isinstance(self.reader, Codes) and self.reader.began is None
        return self.reader.describe() + ", or as a voltage if it is not whole numbers" * unseen

    def _see(self, sample: int, value: float) -> Onsets:
        codes = self.reader
        if not (self._open and isinstance(codes, Codes) and abs(value - round(value)) > WHOLE):
            return codes.see(sample, value)
        self.reader = voltage = Voltage(self._sfreq, None, self._high)
        found: Onsets = []
        if codes.began is not None and sample - codes.began >= _KNOWN_REST:
            rest = 0 if codes.high is False else codes.rest
            voltage.settle(codes.began, rest, level=codes.settled)
            if codes.moving is not None:  # the edge began with a whole number
                found = voltage.see(codes.moving, codes.level)
        return found + voltage.see(sample, value)


class TriggerDecoder:
    """Gives each trigger at its own sample, as soon as the samples after it have settled it."""

    def __init__(self, array: SensorArray, picks: Indices, settings: SensorSettings) -> None:
        chosen = dict.fromkeys(array.named(picks), LineSettings(read=settings.trigger_reading))
        for pattern, own in settings.trigger_lines.items():
            names = array.named(array.find([pattern], "[sensors] trigger_lines"))
            if not chosen.keys() & names:
                raise InputError(
                    f"[sensors] trigger_lines names {listing(names)}, but the trigger lines are: "
                    f"{listing(chosen)}. List the lines to read under [sensors] triggers."
                )
            chosen |= {name: own for name in names if name in chosen}
        self.lines = [Line(array, name, own, len(picks) > 1) for name, own in chosen.items()]
        self._rows = [(array.names.index(line.name), line) for line in self.lines]

    def __call__(self, start: int, data: Matrix) -> list[Event]:
        """The triggers that are decided by these samples of all channels."""
        events = []
        for row, line in self._rows:
            if not line.passes_over(start, data[row]):
                events += line(start, data[row])
        return events


def _coil_bits(array: SensorArray, name: str) -> int:
    """The bits of this line that, by the header, only say that a head coil is on."""
    if not array.mne_info or '"event_channel"' not in array.mne_info:
        return 0
    system = json.loads(array.mne_info).get("hpi_subsystem") or {}
    if system.get("event_channel") != name:
        return 0
    mask = 0
    for coil in system.get("hpi_coils") or ():
        for bit in np.ravel(coil.get("event_bits", ()))[:1]:
            mask |= int(bit)
    return mask
