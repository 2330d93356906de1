"""The whole config."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from rtmeg.analyses.custom import StageSettings
from rtmeg.analyses.declaration import AnalysisSettings
from rtmeg.analyses.dipole import DipoleSettings
from rtmeg.analyses.evoked import EvokedSettings
from rtmeg.analyses.feedback import FeedbackSettings
from rtmeg.analyses.imaging import ImagingSettings
from rtmeg.analyses.mvar import MvarSettings
from rtmeg.analyses.phase import PhaseSettings
from rtmeg.clean.artefacts import ArtefactsSettings
from rtmeg.clean.filters import FilterSettings
from rtmeg.clean.gradiometry import GradiometrySettings
from rtmeg.clean.harmonic import AmmSettings, HfcSettings
from rtmeg.clean.sss import SssSettings
from rtmeg.clean.tracker import TrackerSettings
from rtmeg.config.runtime import (
    DaySettings,
    NetworkSettings,
    OutputSettings,
    RecordSettings,
    RuntimeSettings,
    SourceSettings,
)
from rtmeg.config.sensors import HeadSettings, SensorSettings
from rtmeg.settings import Section
from rtmeg.stream.block import CLEANING
from rtmeg.stream.topics import Publisher, Topic
from rtmeg.tracking import TrackingSettings

AnyStep = Annotated[
    GradiometrySettings
    | SssSettings
    | HfcSettings
    | AmmSettings
    | FilterSettings
    | ArtefactsSettings,
    Field(discriminator="step"),
]


class Config(Section):
    source: SourceSettings | None = None
    """This section says where the samples come from. `rtmeg replay` and `rtmeg process` take them
    from a recording instead."""
    sensors: SensorSettings = Field(default_factory=SensorSettings)
    """This section adds to what the source says about its channels, or corrects it. Channels are
    given by their exact names, or by globs such as `"REF*"`."""
    head: HeadSettings = Field(default_factory=HeadSettings)
    """This section describes the head in which sources are sought. Points are in the head frame if
    there is a head transform, and otherwise in the device frame."""
    tracking: TrackingSettings | None = None
    """This section [follows the head](docs/tracking.md). It may be empty, and rtmeg then uses what
    the measurement offers."""
    clean: list[AnyStep] = []
    """Each `[[clean]]` table is one step, which its key `step` names. Steps run in the order
    written, except that high-passes and notches come before the first step that learns. See
    [Choosing the cleaning](docs/cleaning.md) and [Methods](docs/methods.md)."""
    dipole: DipoleSettings | None = None
    """This section fits [a current dipole](docs/dipoles.md) to each window."""
    imaging: ImagingSettings | None = None
    """This section makes [a map of sources](docs/imaging.md) from each window. A key that the
    method does not take is an error."""
    mvar: MvarSettings | None = None
    """This section measures synchronization and connectivity with [a multivariate autoregressive
    model](docs/methods.md#mvar)."""
    feedback: FeedbackSettings | None = None
    """This section computes a feature for [neurofeedback](docs/neurofeedback.md). A key that the
    feature does not take is an error."""
    evoked: EvokedSettings | None = None
    """This section keeps [running averages](docs/evoked.md) around the triggers."""
    phase: PhaseSettings | None = None
    """This section follows a rhythm's phase, and can [time pulses by it](docs/phase.md)."""
    stage: list[StageSettings] = []
    """Each `[[stage]]` table runs [your own code](docs/neurofeedback.md#your-own-code) on windows
    of the cleaned stream."""
    outputs: OutputSettings = Field(default_factory=OutputSettings)
    """This section sends results to other programs and devices."""
    record: RecordSettings = Field(default_factory=RecordSettings)
    """This section says how the recordings in the [run folder](docs/run-folder.md) are written."""
    day: DaySettings = Field(default_factory=DaySettings)
    """This section says who and what is recorded on [a day at the rig](docs/day.md)."""
    runtime: RuntimeSettings = Field(default_factory=RuntimeSettings)
    """This section says how a live run copes with delays. [Faults](docs/faults.md) says what is
    promised."""
    network: NetworkSettings = Field(default_factory=NetworkSettings)
    """This section says who may connect to a live run, and which stages run on [other
    hosts](docs/hosts.md)."""

    def analyses(self) -> dict[str, AnalysisSettings]:
        """Those that are to run, by the name of their stage."""
        listed = {name: section for name, section in self if isinstance(section, AnalysisSettings)}
        return listed | {own.stage: own for own in self.stage}

    def tracker(self) -> TrackerSettings | None:
        return next((own for _, own in self if isinstance(own, TrackerSettings)), None)

    def publishers(self) -> dict[str, Publisher]:
        """The sections that have results, by the name of their stage."""
        tracker = self.tracker()
        return {**self.analyses(), **({CLEANING: tracker} if tracker else {})}

    def topics(self) -> dict[str, tuple[str, Topic]]:
        """What they publish, by its name and with its stage."""
        return {t.name: (name, t) for name, own in self.publishers().items() for t in own.topics()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len({stage.name.lower() for stage in self.stage}) < len(self.stage):
            raise ValueError("each [[stage]] needs a name of its own")
        for section in ("dipole", "feedback"):
            if section in self.outputs.lsl and not getattr(self, section):
                raise ValueError(f'[outputs] lsl lists "{section}", but there is no [{section}]')
        if "phase" in self.outputs.lsl and not self.phase:
            raise ValueError('[outputs] lsl lists "phase", but there is no [phase]')
        pulsed = "pulses" in self.outputs.lsl or self.outputs.serial
        if pulsed and not (self.phase and self.phase.targets):
            raise ValueError("[outputs] is to send pulses, but there is no [phase] with a target")
        return self
