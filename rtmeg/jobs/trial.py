"""The first seconds of a recording, on which cleaning can be tried before it is chosen."""

from collections.abc import Sequence
from functools import cached_property
from math import nan

import numpy as np

from rtmeg.acquire.triggers.survey import LineSurvey, survey_lines
from rtmeg.clean import iir
from rtmeg.clean.harmonic import AmmSettings
from rtmeg.clean.sss import SssSettings
from rtmeg.clean.survey import Lines, own_drift
from rtmeg.config.model import AnyStep, Config
from rtmeg.config.sensors import SensorSettings
from rtmeg.errors import InputError
from rtmeg.formats.recording import Recording
from rtmeg.jobs.cleaning import build_chain
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.head_coils import can_be_tracked
from rtmeg.stream.block import Block
from rtmeg.tracking import TrackingSettings
from rtmeg.types import Matrix

_SECONDS, _MOST_VALUES = 8.0, 6_000_000
_MOST_SPECTRA = 64  # channels
_LOOKS = 16
_TRACKING = Config(tracking=TrackingSettings())


class Trial:
    """Measurements are NaN where the recording is too short for them, or the steps do not suit."""

    def __init__(self, array: SensorArray, recording: Recording) -> None:
        self._array, self._recording = array, recording
        self._length = min(array.samples(_SECONDS), _MOST_VALUES // len(array))
        self._cleaned: dict[str, list[Block]] = {}
        start, stop = max(
            recording.stretches, key=lambda span: min(span[1] - span[0], self._length)
        )
        self._data = recording.read(start, min(stop, start + self._length))
        self.tracked = can_be_tracked(array) and not array.maxfiltered and self._finds_head()
        if self.tracked:
            self._data = build_chain(_TRACKING, array)(self._data)
        sensors = np.setdiff1d(array.modelled, array.find(array.bads))
        self._sensors = sensors[(np.abs(self._data[sensors]) < 1e30).all(axis=1)]

    def _finds_head(self) -> bool:
        """Whether the head can be located in any of a few stretches spread over the recording."""
        recording = self._recording
        try:
            chain = build_chain(_TRACKING, self._array)
        except InputError:
            return False
        length = min(chain.memory + self._array.samples(0.2), recording.n_samples)
        for start in np.unique(np.linspace(0, recording.n_samples - length, _LOOKS).astype(int)):
            # Each comes after a gap in the index, since the stretches may overlap.
            block = Block((chain.position or 0) + length, recording.read(start, start + length))
            if any(piece.operator and piece.operator.pose for piece in chain.process(block)):
                return True
        return False

    @cached_property
    def lines(self) -> Lines | None:
        if not len(self._sensors) or self._data.shape[1] < max(16, self._array.sfreq / 2):
            return None
        spread = np.linspace(0, len(self._sensors) - 1, _MOST_SPECTRA).astype(int)
        return Lines(self._data[self._sensors[np.unique(spread)]], self._array.sfreq)

    @cached_property
    def trigger_lines(self) -> list[LineSurvey]:
        return survey_lines(self._array, SensorSettings(), self._recording)

    def has_triggers(self) -> bool:
        """Whether a line marks stimuli in the first two minutes."""
        return any(line.counts and not line.crowded for line in self.trigger_lines)

    def lacks_rank(self) -> bool:
        """Whether the sensors span far fewer dimensions than their number, as after SSS."""
        steps = np.diff(self._data[self._sensors]) / self._array.nominal_noise[self._sensors, None]
        if not 64 <= len(steps) < steps.shape[1] / 2:
            return False
        power = np.linalg.eigvalsh(steps @ steps.T)[::-1]
        return bool(power[2 * len(power) // 3] < 1e-4 * power[32])

    def warns(self, steps: Sequence[AnyStep]) -> bool:
        return any(e.kind == "warning" for block in self._blocks(steps) for e in block.events)

    def power(self, steps: Sequence[AnyStep]) -> float:
        """The mean variance that the steps leave on the sensors, in units of nominal noise."""
        left = self._settled(steps)
        return float(left.var(axis=1).mean()) if left.size else nan

    def drift(self, steps: Sequence[AnyStep]) -> float:
        """The drift that the steps leave, as `own_drift` gives it."""
        left = self._settled(steps)
        return own_drift(left, self._array.sfreq) if left.size else nan

    def slow_excess(self, steps: Sequence[AnyStep], highpass: float) -> float:
        """How many times the median sensor's variance falls when a high-pass doubles from there."""
        left, sfreq = self._settled(steps), self._array.sfreq
        if left.shape[1] < 2 * sfreq or 2 * highpass > sfreq / 10:
            return nan
        lower, higher = (
            iir.StreamingFilter(iir.butterworth(4, f, sfreq, True))(left)[:, round(sfreq) :].var(1)
            for f in (highpass, 2 * highpass)
        )
        return float(np.median(lower / np.where(higher > 0, higher, np.inf)))

    def _settled(self, steps: Sequence[AnyStep]) -> Matrix:
        blocks = [block for block in self._blocks(steps) if not block.flags]
        if not blocks:
            return np.zeros((0, 0))
        excluded = {name for block in blocks if block.operator for name in block.operator.bads}
        sensors = np.setdiff1d(self._sensors, self._array.find(excluded))
        left = np.hstack([block.data[sensors] for block in blocks])
        return left / self._array.nominal_noise[sensors, None]

    def _blocks(self, steps: Sequence[AnyStep]) -> list[Block]:
        """Cleaned by the steps, less their temporal extension, which needs longer to settle."""
        spatial = [
            s.model_copy(update={"window": None}) if isinstance(s, SssSettings | AmmSettings) else s
            for s in steps
        ]
        key = repr(spatial)
        if key not in self._cleaned:
            try:
                chain = build_chain(Config(clean=spatial), self._array)
                self._cleaned[key] = chain.process(Block(0, self._data))
            except InputError:
                self._cleaned[key] = []
        return self._cleaned[key]
