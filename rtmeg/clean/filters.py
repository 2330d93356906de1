"""The causal filter step: Butterworth high-pass and low-pass, and notches."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from rtmeg.clean import iir
from rtmeg.clean.step import NEVER, Step, StepSettings
from rtmeg.clean.survey import harmonics
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.settings import Point, Positive
from rtmeg.types import Matrix


class Filter(Step):
    """Filters magnetic and electric channels; triggers and others pass. Frequencies are in Hz.

    `mains` puts a notch at that frequency and at its multiples up to the eighth.
    """

    def __init__(
        self,
        highpass: float | None = None,
        lowpass: float | None = None,
        notch: float | Sequence[float] = (),
        order: int = 4,
        notch_width: float = 2.0,
        mains: float | None = None,
    ) -> None:
        self.highpass, self.lowpass = highpass, lowpass
        self.notches = [float(frequency) for frequency in np.atleast_1d(notch)]
        self.order, self.notch_width, self.mains = order, notch_width, mains
        self._settled_at: int | None = 0

    def bind(self, array: SensorArray, upstream: Operator) -> SensorArray:
        self.array = array
        self.sections = self._design(array.sfreq)
        self._filter = iir.StreamingFilter(self.sections, array.signals)
        slowest = max(np.abs(np.roots(section[3:])).max() for section in self.sections)
        self.memory = round(-3 / np.log(max(slowest, 0.1)))
        return replace(
            array,
            highpass=max(filter(None, [array.highpass, self.highpass]), default=None),
            lowpass=min(filter(None, [array.lowpass, self.lowpass]), default=None),
            line_freq=self.mains or array.line_freq,
        )

    def _design(self, sfreq: float) -> Matrix:
        edges = [("highpass", self.highpass), ("lowpass", self.lowpass)]
        given = [(key, f) for key, f in edges if f is not None]
        notches = [*(harmonics(self.mains, sfreq) if self.mains else ()), *self.notches]
        if not (given or notches):
            raise InputError(
                "A filter step needs highpass, lowpass, notch, or a mains below half the "
                "sampling rate."
            )
        for key, frequency in [*given, *(("notch", f) for f in self.notches)]:
            if not 0 < frequency < sfreq / 2:
                raise InputError(
                    f"The filter's {key} of {frequency:g} Hz must lie between 0 and half the "
                    f"sampling rate, {sfreq / 2:g} Hz."
                )
        if self.highpass and self.lowpass and self.highpass >= self.lowpass:
            raise InputError(
                f"The filter passes nothing: highpass ({self.highpass:g} Hz) must be below "
                f"lowpass ({self.lowpass:g} Hz)."
            )
        return np.vstack(
            [iir.butterworth(self.order, f, sfreq, key == "highpass") for key, f in given]
            + [iir.notch(f, min(self.notch_width, sfreq / 4), sfreq) for f in notches]
        )

    @property
    def stops_drift(self) -> bool:
        """Whether less than a hundredth of a wave at 0.2 Hz passes."""
        return bool(self.highpass and (self.highpass / 0.2) ** self.order >= 100)

    def parts(self) -> tuple["Filter | None", "Filter | None"]:
        """The same filter as two: its high-pass and notches, and its low-pass."""
        if not self.lowpass:
            return self, None
        if not (self.highpass or self.notches or self.mains):
            return None, self
        rest = Filter(self.highpass, None, self.notches, self.order, self.notch_width, self.mains)
        return rest, Filter(lowpass=self.lowpass, order=self.order)

    def describe(self) -> str:
        parts = [f"high-pass {self.highpass:g} Hz"] if self.highpass else []
        parts += [f"low-pass {self.lowpass:g} Hz"] if self.lowpass else []
        parts += [f"mains {self.mains:g} Hz and its harmonics"] if self.mains else []
        return "filter: " + ", ".join(parts + [f"notch {f:g} Hz" for f in self.notches])

    def delay(self, frequency: float) -> float:
        """The group delay at a frequency, in seconds."""
        below, above = iir.response(
            self.sections, frequency + np.array([-5e-4, 5e-4]), self.array.sfreq
        )
        return float(np.angle(below / above)) / (2 * np.pi * 1e-3)

    def advance(self, sample: int) -> int:
        if self._settled_at is None:
            self._settled_at = sample + min(self.memory, self.array.samples(1.0))
        self.warming = sample < self._settled_at
        return self._settled_at if self.warming else NEVER

    def transform(self, data: Matrix) -> Matrix:
        return self._filter(data)

    def restart(self) -> None:
        self._filter.restart()
        self._settled_at = None


def running_order(steps: Sequence[Step]) -> list[Step]:
    """The steps with every high-pass and notch moved ahead of the first adaptive one.

    Fixed steps give the same result in either order. A low-pass stays where it is, since the
    temporal extension needs many independent samples.
    """
    ahead: list[Step] = []
    behind: list[Step] = []
    for step in steps:
        if behind and isinstance(step, Filter):
            early, late = step.parts()
            ahead += [early] if early else []
            behind += [late] if late else []
        else:
            (behind if behind or step.adaptive else ahead).append(step)
    highpasses = [step for step in ahead if isinstance(step, Filter) and step.highpass]
    for step in behind:
        step.offset_free = bool(highpasses)
        step.drift_free = any(highpass.stops_drift for highpass in highpasses)
    return ahead + behind


class FilterSettings(StepSettings):
    step: Literal["filter"] = "filter"
    """This step applies causal filters in time."""
    highpass: Positive | None = None
    """The edge of a Butterworth filter that removes lower frequencies. Unit: Hz."""
    lowpass: Positive | None = None
    """The edge of a Butterworth filter that removes higher frequencies. Unit: Hz."""
    notch: Positive | Annotated[list[Positive], Field(max_length=32)] = []
    """One frequency to remove, or a list of them. Their harmonics are not implied. Unit: Hz."""
    order: int = Field(default=4, ge=1, le=12)
    """The order of the high-pass and the low-pass. Higher is steeper, but delays and rings more."""
    notch_width: Positive = 2.0
    """The width of each notch. Unit: Hz."""
    mains: Positive | None = None
    """The mains frequency. It is notched together with its multiples up to the eighth. Unit: Hz."""

    def build(self, origin: Point | None) -> Step:
        return Filter(**self.arguments)
