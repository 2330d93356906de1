"""`[imaging]`: a map of the sources for each window. See docs/imaging.md."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from rtmeg.analyses.declaration import Saver
from rtmeg.analyses.imaging.saver import EstimateSaver
from rtmeg.analyses.spaces import InverseSettings
from rtmeg.anatomy.columns import ANATOMY
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.settings import Positive, PositiveSeconds
from rtmeg.stream.analysis import Analysis
from rtmeg.stream.topics import Topic, silent, units

if TYPE_CHECKING:
    from pathlib import Path

    from rtmeg.config.model import Config


_BY_METHOD = "lambda fit probability rhat"
_COLUMNS = units({"rank": "", "x y z": "m", f"value index {_BY_METHOD} flags": ""}) | ANATOMY
_OPTIONAL = " ".join([_BY_METHOD, *ANATOMY])
SOURCES = Topic("sources", "Strongest source", "sources.tsv", _COLUMNS, _OPTIONAL, wording=silent)
SPACE = Topic("space", retained=True)


class ImagingSettings(InverseSettings):
    method: Literal[
        "mne", "dspm", "sloreta", "lcmv", "sissy", "gibbs", "rap_music", "tf_music", "flo_tf_music"
    ] = "sloreta"
    spacing: Positive = 0.0065
    save: bool = False
    sources: Annotated[int, Field(ge=1, le=32)] | None = None
    regularization: Positive | Literal["lcurve", "discrepancy", "gcv", "l0"] | None = None
    depth: Annotated[float, Field(ge=0, le=10)] | None = None
    denoise: bool | None = None
    covariance_window: PositiveSeconds | None = None
    alpha: Positive | None = None
    iterations: Annotated[int, Field(ge=1, le=5000)] | None = None
    p: Annotated[float, Field(ge=-1, le=1)] | None = None
    regions: Annotated[list[tuple[float, float, float, float]], Field(max_length=16)] | None = None

    loads, patient = ("rtmeg.analyses.imaging.maps",), True

    def topics(self) -> tuple[Topic, ...]:
        return SPACE, SOURCES

    def build(self, config: "Config", array: SensorArray, operator: Operator) -> Analysis:
        from rtmeg.analyses.imaging.maps import Imaging

        own = self.model_dump(exclude={*InverseSettings.model_fields, "spacing", "save"})
        head, person = config.head.fit(array), config.head.person(array)
        places = person.places() if person else None
        space = self.space(head, array, self.spacing, person)
        imaging = Imaging(array, space=space, operator=operator, **self.shared_keys(), **own)
        imaging.shrink, imaging.warns, imaging.places = self.shrink, True, places
        return imaging

    def saver(self, folder: "Path", array: SensorArray) -> Saver | None:
        return EstimateSaver(folder, array, self.hop) if self.save else None
