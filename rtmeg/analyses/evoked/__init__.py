"""`[evoked]`: running averages around triggers. See docs/evoked.md."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from rtmeg.analyses.declaration import AnalysisSettings, Saver
from rtmeg.analyses.dipole import PLACE, STATISTICS, DipoleSettings
from rtmeg.analyses.evoked.distortion import Highpass
from rtmeg.analyses.evoked.saver import AverageSaver
from rtmeg.anatomy.columns import ANATOMY
from rtmeg.clean.filters import FilterSettings
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.head import sensor_picks
from rtmeg.sensors.operator import Operator
from rtmeg.settings import Formerly, Positive
from rtmeg.stream.analysis import Analysis
from rtmeg.stream.topics import Topic, silent, units

if TYPE_CHECKING:
    from pathlib import Path

    from rtmeg.config.model import Config


FIT = {"latency": "s"} | PLACE | {"volume": "m³"}
PAIR = units({"x1 y1 z1 x2 y2 z2": "m"})
EVOKED = Topic(
    "evoked",
    "Evoked responses",
    "evoked.tsv",
    units({"condition count rejected": ""}) | FIT | {"flags": ""} | STATISTICS | PAIR | ANATOMY,
    optional=" ".join(FIT | STATISTICS | PAIR | ANATOMY),
    wording=silent,
)


class EvokedSettings(AnalysisSettings):
    start: float = Field(default=-0.1, ge=-10, le=0)
    """Where an epoch starts, counted from its trigger. Unit: s."""
    stop: float = Field(default=0.4, gt=0, le=30)
    """Where an epoch stops, counted from its trigger. Unit: s."""
    triggers: Annotated[list[int | str], Field(min_length=1, max_length=32)] | None = None
    """The trigger values or markers' texts to average. Each is a condition of its own.
    Default: every trigger value, up to 32."""
    baseline: bool = True
    """Whether each epoch's mean up to the trigger is subtracted."""
    reject: dict[Literal["mag", "grad", "eeg", "eog"], Positive] = {}
    """Peak-to-peak limits by kind of channel, such as `{ mag = 4e-12 }`. An epoch beyond one is
    left out. Unit: T, T/m or V."""
    reject_annotated: Annotated[bool, Formerly(False)] = True
    """Whether epochs that touch a stretch annotated as `BAD…` are left out."""
    dipole: bool = True
    """Whether a dipole is fitted to the average, with the settings of `[dipole]`."""
    noise: Annotated[Literal["epochs", "dipole"], Formerly("dipole")] = "epochs"
    """What weighs the channels in that fit. `"epochs"` takes the differences between the epochs,
    and `"dipole"` the noise model of `[dipole]`. A `noise_cov` given there is always used."""

    loads = ("rtmeg.analyses.evoked.averages",)

    def topics(self) -> tuple[Topic, ...]:
        return (EVOKED,)

    def build(self, config: "Config", array: SensorArray, operator: Operator) -> Analysis:
        from rtmeg.analyses.evoked.averages import Evoked

        # The fit sees averages of the cleaned stream, and not the windows that these keys are for.
        plain = {"highpass": None, "learn_noise": False}
        fitting = (config.dipole or DipoleSettings()).model_copy(update=plain)
        fitted = self.dipole and len(sensor_picks(array))
        return Evoked(
            array,
            triggers=[str(trigger) for trigger in self.triggers] if self.triggers else None,
            fit=fitting.build(config, array, operator) if fitted else None,
            operator=operator,
            highpasses=_highpasses(config, array),
            **self.model_dump(exclude={"dipole", "triggers"}),
        )

    def saver(self, folder: "Path", array: SensorArray) -> Saver:
        return AverageSaver(folder, array, self.start)


def _highpasses(config: "Config", array: SensorArray) -> list[Highpass]:
    """The chain's, and the recording's if it is the highest. Files state no order: take the mildest."""
    steps = (step for step in config.clean if isinstance(step, FilterSettings))
    found = [Highpass(step.highpass, step.order) for step in steps if step.highpass]
    if (
        array.highpass
        and max((f.cutoff for f in found), default=0) < array.highpass < array.sfreq / 2
    ):
        found.append(Highpass(array.highpass, recorded=True))
    return found
