"""A part of a run as an MNE recording, which is read from disk piece by piece as it is saved."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import count
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne_bids.pick import coil_type

from rtmeg.clean.survey import Lines
from rtmeg.errors import InputError
from rtmeg.export.stored import Part
from rtmeg.fif.annotations import with_markers
from rtmeg.formats.recording import Recording
from rtmeg.sensors.array import FIELD_KINDS, POINT_MAGNETOMETER, SensorArray
from rtmeg.sensors.fif_names import fif_name
from rtmeg.sensors.info import info_from_array
from rtmeg.types import Matrix

NO_DATE = datetime(1920, 1, 1, tzinfo=UTC)  # BIDS marks a false date by a year up to 1925
_EARLIEST = datetime(1902, 1, 1, tzinfo=UTC)  # that FIF can hold
_SURVEY_SECONDS = 8.0
_BUFFER_VALUES = 500_000
# Free text and paths that MNE's anonymisation leaves in the header.
_TELLING = ("subject_info", "acq_pars", "acq_stim", "meas_file", "mri_file", "working_dir")


class PartRaw(mne.io.BaseRaw):
    """The part's samples in double precision, with its markers and gaps as annotations."""

    def __init__(self, part: Part, info: mne.Info) -> None:
        recording, first = part.recording, part.recording.array.first_sample
        super().__init__(
            info.copy(),
            first_samps=[first],
            last_samps=[first + recording.n_samples - 1],
            raw_extras=[{"read": lambda start, stop: recording.read(start - first, stop - first)}],
            orig_format="double",
            buffer_size_sec=(_buffer_length(recording) - 0.5) / info["sfreq"],  # MNE rounds up
            verbose="error",
        )
        self.set_annotations(_annotations(part), verbose="error")
        # mne-bids fails on coils that it does not know, and on KIT's outside KIT's own files.
        # So it sees stand-ins, until `save`.
        self._coils = [channel["coil_type"] for channel in info["chs"]]
        for i in recording.array.of_kind(*FIELD_KINDS):
            if coil_type(info, i) == "n/a" or self._coils[i] == FIFF.FIFFV_COIL_KIT_GRAD:
                self.info["chs"][i]["coil_type"] = POINT_MAGNETOMETER

    def save(self, *arguments: Any, **options: Any) -> Any:
        for channel, coil in zip(self.info["chs"], self._coils, strict=True):
            channel["coil_type"] = coil
        return super().save(*arguments, **options)

    def _read_segment_file(
        self, data: Matrix, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        samples = self._raw_extras[fi]["read"](start, stop)[idx]
        data[:] = samples if mult is None else mult @ samples


def _buffer_length(recording: Recording) -> int:
    """A length that the gaps do not fit. MNE would else skip them, and lose one at a file's edge."""
    edges = [edge for gap in recording.gaps for edge in gap if 0 < edge < recording.n_samples]
    least = max(2, min(recording.array.samples(1.0), _BUFFER_VALUES // len(recording.array)))
    return next(n for n in count(least) if not edges or edges[0] % n)


def _annotations(part: Part) -> mne.Annotations:
    array = part.recording.array
    rows = [
        (onset, duration, text, tuple(map(fif_name, channels)))
        for onset, duration, text, channels in with_markers(array, part.events)
    ]
    rows += [
        (start / array.sfreq, (stop - start) / array.sfreq, "BAD_ACQ_SKIP", ())
        for start, stop in part.recording.gaps
    ]
    onsets, durations, texts, channels = ([row[i] for row in rows] for i in range(4))
    return mne.Annotations(onsets, durations, texts, ch_names=channels)


def header(part: Part, bads: list[str], mains: float | None) -> mne.Info:
    """The part's header, with what only the run knew: the date, the landmarks and bad channels."""
    array = replace(part.recording.array, bads=tuple(bads), line_freq=mains)
    info = info_from_array(array)
    fiducials = part.config.get("sensors", {}).get("fiducials")
    if fiducials and array.dev_head is not None and not info["dig"]:
        points = {k: mne.transforms.apply_trans(array.dev_head, p) for k, p in fiducials.items()}
        montage = mne.channels.make_dig_montage(**points, coord_frame="head")
        info = mne.Info({**info, "dig": montage.dig})
    if info["meas_date"] is None and part.started:
        info.set_meas_date(part.started)
    elif info["meas_date"] and (later := part.summary.get("stream_start")):
        # All runs of a day share the header of their stream.
        info.set_meas_date(info["meas_date"] + timedelta(seconds=later / array.sfreq))
    return info


def anonymised(info: mne.Info, array: SensorArray, days_back: int | None) -> mne.Info:
    """The header without the person, and with its date moved back or else replaced."""
    info, date = mne.Info({**info.copy(), **dict.fromkeys(_TELLING)}), info["meas_date"]
    if date and days_back and days_back > (most := (date - _EARLIEST).days):
        raise InputError(f"FIF holds no date before 1902, so --days-back can be {most} at most.")
    for number, projector in enumerate(info["projs"], 1):
        if not projector["active"]:  # often named after the file that it was made from
            projector["desc"] = f"projector {number}"
    for record in info["proc_history"]:
        record.setdefault("block_id", {"version": 0, "machid": np.zeros(2, np.int32)})
    info.set_meas_date(None)
    info.anonymize(verbose="error")
    info.set_meas_date(date - timedelta(days_back) if date and days_back else NO_DATE)
    info["description"] = " ".join(["Anonymised.", *(n for n in array.notes if "shielding" in n)])
    return info


def find_mains(part: Part) -> float | None:
    """What the header or else the run's filter states, unless the samples show the other one."""
    recording, array = part.recording, part.recording.array
    filtered = (step.get("mains") for step in part.config.get("clean", ()))
    stated = array.line_freq or next(filter(None, filtered), None)
    start, stop = max(recording.stretches, key=lambda s: s[1] - s[0])
    data = recording.read(start, min(stop, start + array.samples(_SURVEY_SECONDS)))
    data = data[array.picks(*FIELD_KINDS, bads=array.bads)]
    data = data[np.isfinite(data).all(axis=1)]
    if len(data) and data.shape[1] >= array.sfreq / 2:
        return Lines(data, array.sfreq).mains(stated)
    return stated
