"""The last average of each condition, as an `-ave.fif` file that is kept current."""

from dataclasses import replace
from pathlib import Path

from rtmeg.fif.current import CurrentFile
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Result

AVERAGES = "evoked-ave.fif"


class AverageSaver:
    def __init__(self, folder: Path, array: SensorArray, start: float) -> None:
        self._array, self._start = array, start
        # By condition, with the bad channels. Replaced whole, since the file's thread reads it.
        self._latest: tuple[dict[str, Result], tuple[str, ...]] = {}, array.bads
        self._file = CurrentFile(folder / AVERAGES, self._save)

    def write(self, result: Result) -> None:
        values = result.values
        self._latest = self._latest[0] | {values["condition"]: result}, tuple(values["bads"])
        self._file.outdate()

    def close(self) -> None:
        self._file.close()

    def _save(self, path: Path) -> None:
        import mne

        from rtmeg.sensors.info import info_from_array

        latest, bads = self._latest
        info = info_from_array(replace(self._array, bads=bads))
        start = round(self._start * self._array.sfreq) / self._array.sfreq
        averages = [
            mne.EvokedArray(result.data, info, start, name, result.values["count"], verbose="error")
            for name, result in sorted(latest.items())
        ]
        mne.write_evokeds(path, averages, overwrite=True, verbose="error")
