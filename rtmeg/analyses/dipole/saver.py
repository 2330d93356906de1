"""Dipoles in MEGIN's text format, appended as they come, for `mne.read_dipole`."""

from math import hypot, isfinite
from pathlib import Path

from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Result

# The format has no place for flags, so doubtful dipoles get a file of their own.
TRUSTED, FLAGGED = "dipoles.dip", "dipoles_flagged.dip"
_COLUMNS = "begin     end   X (mm)   Y (mm)   Z (mm)   Q(nAm)  Qx(nAm)  Qy(nAm)  Qz(nAm)    g/%"
_BATCH = 20  # lines


class DipoleSaver:
    def __init__(self, folder: Path, array: SensorArray) -> None:
        self._folder, self._sfreq = folder, array.sfreq
        self._header = f'# CoordinateSystem "{array.frame.title()}"\n#   {_COLUMNS}\n'
        self._waiting: dict[str, list[str]] = {TRUSTED: [], FLAGGED: []}

    def write(self, result: Result) -> None:
        if result.topic != "dipole":
            return
        # A value that is not finite comes over the wire as None.
        values = [result.values[key] for key in ("x", "y", "z", "qx", "qy", "qz", "gof")]
        if not all(value is not None and isfinite(value) for value in values):
            return
        time, name = 1e3 * result.sample / self._sfreq, FLAGGED if result.flags else TRUSTED
        place, moment = [1e3 * v for v in values[:3]], [1e9 * v for v in values[3:6]]
        numbers = time, time, *place, hypot(*moment), *moment, 100 * values[6]
        self._waiting[name].append(" ".join(f"{number:10.4f}" for number in numbers) + "\n")
        if len(self._waiting[name]) >= _BATCH:
            self._append(name)

    def _append(self, name: str) -> None:
        with (self._folder / name).open("a", encoding="ascii") as file:
            file.write(self._header * (file.tell() == 0) + "".join(self._waiting[name]))
        self._waiting[name].clear()

    def close(self) -> None:
        for name, lines in self._waiting.items():
            if lines:
                self._append(name)
