"""The last average of each condition, as an `-ave.fif` file."""

from dataclasses import replace
from pathlib import Path

from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Result

AVERAGES = "evoked-ave.fif"


class AverageSaver:
    def __init__(self, folder: Path, array: SensorArray, start: float) -> None:
        self._path, self._array, self._start = folder / AVERAGES, array, start
        self._latest: dict[str, Result] = {}
        self._bads = array.bads

    def write(self, result: Result) -> None:
        self._latest[result.values["condition"]] = result
        self._bads = tuple(result.values["bads"])

    def close(self) -> None:
        import mne

        from rtmeg.sensors.info import info_from_array

        info = info_from_array(replace(self._array, bads=self._bads))
        start = round(self._start * self._array.sfreq) / self._array.sfreq
        averages = [
            mne.EvokedArray(result.data, info, start, name, result.values["count"], verbose="error")
            for name, result in sorted(self._latest.items())
        ]
        mne.write_evokeds(self._path, averages, verbose="error")
