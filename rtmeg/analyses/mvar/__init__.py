"""`[mvar]`: synchronization, spectra and connectivity from an autoregressive model."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from rtmeg.analyses.declaration import AnalysisSettings
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.settings import Positive, PositiveSeconds, Seconds
from rtmeg.stream.analysis import Analysis
from rtmeg.stream.block import flag_words
from rtmeg.stream.topics import Topic, units
from rtmeg.types import Json

if TYPE_CHECKING:
    from rtmeg.config.model import Config


def _wording(values: Json, flags: int) -> str:
    doubt = f" ({flag_words(flags)})" if flags else ""
    return "" if values["s"] is None else f"s {values['s']:.1f}{doubt}"


SYNCHRONY = Topic(
    "synchrony",
    "Synchronization",
    "synchrony.tsv",
    units({"s s_norm order stable flags": ""}),
    plotted=("s", "s_norm"),
    wording=_wording,
)


class MvarSettings(AnalysisSettings):
    channels: Annotated[list[str], Field(min_length=1)] | None = None
    """The channels to model, or to make components of. Default: all MEG."""
    components: Annotated[int, Field(ge=1)] | None = None
    """How many principal components are modelled. They are fixed at the first unflagged window.
    Default: 12 if there are no `channels`."""
    order: Annotated[int, Field(ge=1, le=100)] | Literal["aic", "bic"] = 6
    """How many past samples predict the next. With `"aic"` or `"bic"`, it is chosen at the first
    unflagged window and then held."""
    max_order: int = Field(default=12, ge=1, le=100)
    """The highest order that `"aic"` or `"bic"` may choose."""
    window: PositiveSeconds = 1.0
    """The length of the data that give one model. Unit: s."""
    hop: Seconds = 0.1
    """The time between models. Unit: s."""
    decimate: int = Field(default=1, ge=1, le=1000)
    """Only every n-th sample is modelled. This needs a low-pass in the cleaning."""
    spectra_hop: Seconds = 0.5
    """The time between the spectra and connectivity that are published live. 0 publishes none.
    Unit: s."""
    band: tuple[Positive, Positive] | None = None
    """The band, as `[low, high]`, over which coherence, PDC and DTF are averaged. Unit: Hz.
    Default: all frequencies."""
    stability: bool | None = None
    """Whether each model's poles are checked, which for a large model costs three times its fit. If
    not, `stable` is NaN. Default: `true` while signals × order is at most 96."""

    loads = ("rtmeg.analyses.mvar.synchrony",)

    def topics(self) -> tuple[Topic, ...]:
        return SYNCHRONY, Topic("spectra"), Topic("connectivity")

    def build(self, config: "Config", array: SensorArray, operator: Operator) -> Analysis:
        from rtmeg.analyses.mvar.synchrony import Mvar

        return Mvar(array, operator=operator, **self.model_dump())
