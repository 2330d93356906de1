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
    components: Annotated[int, Field(ge=1)] | None = None
    order: Annotated[int, Field(ge=1, le=100)] | Literal["aic", "bic"] = 6
    max_order: int = Field(default=12, ge=1, le=100)
    window: PositiveSeconds = 1.0
    hop: Seconds = 0.1
    decimate: int = Field(default=1, ge=1, le=1000)
    spectra_hop: Seconds = 0.5
    band: tuple[Positive, Positive] | None = None
    stability: bool | None = None

    loads = ("rtmeg.analyses.mvar.synchrony",)

    def topics(self) -> tuple[Topic, ...]:
        return SYNCHRONY, Topic("spectra"), Topic("connectivity")

    def build(self, config: "Config", array: SensorArray, operator: Operator) -> Analysis:
        from rtmeg.analyses.mvar.synchrony import Mvar

        return Mvar(array, operator=operator, **self.model_dump())
