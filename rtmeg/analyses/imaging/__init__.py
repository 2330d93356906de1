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
    """[One of](docs/imaging.md#choosing-a-method) `"sloreta"`, `"mne"` and `"dspm"` (the linear
    methods), `"lcmv"`, `"sissy"`, `"gibbs"`, `"rap_music"`, `"tf_music"` and `"flo_tf_music"`."""
    spacing: Positive = 0.0065
    """The distance between the points of the grid, if there is no `forward`. Unit: m."""
    save: bool = False
    """Whether every map is also written to an `.stc` file."""
    sources: Annotated[int, Field(ge=1, le=32)] | None = None
    """How many sources to report for each window. Default: 3 peaks; MUSIC counts them."""
    regularization: Positive | Literal["lcurve", "discrepancy", "gcv", "l0"] | None = None
    """How strongly the solution is regularised. In place of a number, the linear methods take
    `"lcurve"`, `"discrepancy"` or `"gcv"`, and `sissy` takes `"l0"`. Default: 1/9 if linear, 0.05
    for `lcmv`, 0.02 for `sissy`."""
    depth: Annotated[float, Field(ge=0, le=10)] | None = None
    """The exponent of the linear methods' depth weights. Higher favours deep sources.
    Default: 0.8."""
    denoise: bool | None = None
    """Whether the linear methods first drop the window's components that do not stand clear of the
    noise. Default: `true`."""
    covariance_window: PositiveSeconds | None = None
    """The length of the data from which `lcmv` takes its covariance. Unit: s. Default: `window`, or
    five samples per dimension if that is longer."""
    alpha: Positive | None = None
    """The weight that `sissy` gives to sparseness. Higher gives smaller patches. Default: 0.5."""
    iterations: Annotated[int, Field(ge=1, le=5000)] | None = None
    """The steps that `sissy` takes for each window, or the sweeps of each chain of `gibbs`.
    Default: 60 for `sissy`, 40 for `gibbs`."""
    p: Annotated[float, Field(ge=-1, le=1)] | None = None
    """The fractional order that tames impulsive noise, from −1 to 1. Setting it makes `rap_music`
    robust too. Default: 0 for `flo_tf_music`."""
    regions: Annotated[list[tuple[float, float, float, float]], Field(max_length=16)] | None = None
    """Where the time–frequency methods look, as a list of `[start, stop, low, high]`. Times count
    within the window. Unit: s, Hz. Default: found in each window."""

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
