"""`[sensors]` and `[head]`."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from rtmeg.anatomy.beside import find_names, find_talairach
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.head import Head
from rtmeg.sensors.scalp import landmarks
from rtmeg.sensors.units import known_unit
from rtmeg.settings import ConfigPath, Formerly, Point, Positive, Section, resolve

if TYPE_CHECKING:
    from rtmeg.anatomy.person import Person


class Fiducials(Section):
    nasion: Point
    """The bridge of the nose, as `[x, y, z]`. Unit: m."""
    lpa: Point
    """The point in front of the left ear. Unit: m."""
    rpa: Point
    """The point in front of the right ear. Unit: m."""


Reading = Literal["auto", "code", "bits", "voltage", "changes"]


class LineSettings(Section):
    read: Reading = "auto"
    """How the line is read: `"auto"`, `"code"` or `"voltage"`. `"bits"` gives only the bits that
    came on, and `"changes"` gives every change to a whole number other than zero."""
    rest: Literal["low", "high"] | None = None
    """Whether the line rests `"low"` or `"high"` between triggers. Default: found from the line."""
    threshold: Positive | None = None
    """Whatever goes this far from rest is a trigger, however slowly. The line is then read as a
    voltage. Unit: V."""
    ignore: Annotated[int, Field(ge=0, lt=1 << 32)] | None = None
    """The bits of a code to ignore, such as `0xFF00`. Default: those of the head coils."""

    @model_validator(mode="after")
    def _suits_the_reading(self) -> Self:
        if self.threshold and self.read not in ("auto", "voltage"):
            raise ValueError('threshold goes with read = "voltage"')
        if self.ignore is not None and (self.threshold or self.read in ("voltage", "changes")):
            raise ValueError('ignore goes with read = "code" or "bits"')
        if self.rest and self.read == "changes":
            raise ValueError('read = "changes" takes no rest')
        return self


class SensorSettings(Section):
    geometry: ConfigPath | None = None
    """A file with the sensors' positions and axes. [Recordings and geometry](docs/files.md) gives
    the formats."""
    geometry_unit: Literal["m", "cm", "mm"] | None = None
    """The unit of the positions in `geometry`: `"m"`, `"cm"` or `"mm"`."""
    slots: dict[str, str] | ConfigPath | None = None
    """Which sensor sits in which slot of the helmet in `geometry`, as a table or as the name of a
    file."""
    head_transform: ConfigPath | None = None
    """A file with the transform from the device frame to the head frame. Give either this or
    `fiducials`."""
    fiducials: Fiducials | None = None
    """These three landmarks, in the device frame, give the head frame."""
    unit: str | None = None
    """The unit, such as `"pT"`, of those channels in a text log or XDF file that state none."""
    monitor: bool = True
    """Whether failing sensors are excluded as the stream goes. This applies whenever a step mixes
    channels."""
    references: list[str] = []
    """Reference channels, in addition to those that the source types as `ref_meg`."""
    bads: list[str] = []
    """Bad channels, in addition to those that the source marks."""
    triggers: list[str] | None = None
    """The channels that are read as [trigger lines](docs/triggers.md). Default: `STI101` or
    `STI 014`, else all `stim` channels."""
    trigger_reading: Annotated[Reading, Formerly("changes")] = "auto"
    """How the lines that `trigger_lines` does not list are read. It takes the same values as `read`
    there."""
    trigger_lines: dict[str, LineSettings] = {}
    """These keys [overrule the reading](docs/triggers.md#overruling-it) of single trigger lines.
    `NAME` is a channel's name or a glob."""
    bias: Point | None = None
    """The ambient field as `[x, y, z]` in the device frame. Giving it marks the sensors as scalar.
    Unit: T."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.head_transform and self.fiducials:
            raise ValueError("give head_transform or fiducials, not both")
        if (self.slots or self.geometry_unit) and not self.geometry:
            raise ValueError(
                "slots and geometry_unit describe a geometry file, so set geometry too"
            )
        if self.unit:
            known_unit(self.unit)
        return self

    @field_validator("bias")
    @classmethod
    def _in_tesla(cls, bias: Point | None) -> Point | None:
        if bias and max(map(abs, bias)) > 0.01:
            raise ValueError("give the field in tesla; the Earth's is about 50e-6")
        return bias


def _model_path(given: Path | str, info: ValidationInfo) -> Path | str:
    return "template" if str(given).lower() == "template" else resolve(given, info)


class HeadSettings(Section):
    origin: Point | None = None
    """The centre of the head's sphere and of the multipoles, as `[x, y, z]`. Unit: m.
    Default: [fitted](docs/geometry.md) to the head shape, else to the sensors."""
    radius: Annotated[float, Field(ge=0.01)] | None = None
    """Sources are sought within this distance of `origin`. It is cut back if it comes within 2 mm
    of a sensor. Unit: m. Default: 12 mm inside the nearest sensor, at most 0.09."""
    bem: Annotated[str | Path, AfterValidator(_model_path)] | None = None
    """A [real head's model](docs/anatomy.md): MNE's surfaces or solution, FreeSurfer's
    `inner_skull.surf`, or `"template"`. Sources are then sought within the skull, and not within
    `radius`. Default: the sphere."""
    trans: ConfigPath | None = None
    """MNE's file with the transform between the head and the MRI, in either direction."""
    mri: ConfigPath | None = None
    """An MGZ or NIfTI volume on which sources are drawn."""
    atlas: ConfigPath | None = None
    """A segmentation, such as `aseg.mgz`, that names the region of each source."""
    atlas_names: ConfigPath | None = None
    """A table of the names of the atlas's labels. Default: FreeSurfer's names."""
    talairach: ConfigPath | None = None
    """The transform that gives each source MNI coordinates. Default: `talairach.xfm`, if it is
    found."""
    landmarks: Fiducials | None = None
    """The template is scaled to these three landmarks, in the head frame. Without them, the
    digitised fiducials are used."""

    @model_validator(mode="after")
    def _placed(self) -> Self:
        if self.bem == "template":
            if self.trans or self.talairach:
                raise ValueError(
                    "the template is fitted to the head, and takes no trans or talairach"
                )
        elif not self.trans and (self.bem or self.mri or self.atlas):
            raise ValueError("bem, mri and atlas need trans, which places them in the head frame")
        elif self.landmarks:
            raise ValueError('landmarks go with bem = "template"')
        if self.atlas_names and not self.atlas:
            raise ValueError("atlas_names describes an atlas, so set atlas too")
        if self.talairach and not (self.mri or self.atlas):
            raise ValueError("talairach starts from the scanner's frame, so set mri or atlas too")
        return self

    @field_validator("radius")
    @classmethod
    def _in_metres(cls, radius: float | None) -> float | None:
        if radius and radius > 0.2:
            raise ValueError("give the radius in metres, such as 0.08")
        return radius

    def fit(self, array: SensorArray) -> Head:
        return Head.fit(array, self.origin, self.radius)

    def person(self, array: SensorArray) -> "Person | None":
        """The anatomy, if there is any. One that cannot be this head's is refused."""
        if not (self.trans or self.bem):
            return None
        from rtmeg.anatomy.person import Person

        return Person(self, array)

    def doubts(self, array: SensorArray) -> list[str]:
        """Warnings about the anatomy. What is refused stops the analyses, but never the cleaning."""
        try:
            person = self.person(array)
        except InputError as error:
            return [str(error)]
        return person.doubts if person else []

    def with_found(self, array: SensorArray, fiducials: Fiducials | None = None) -> Self:
        """With the files that lie beside the anatomy, and the landmarks that the template needs.

        `fiducials` are those of `[sensors]`, in the device frame.
        """
        found: dict[str, object] = {"atlas_names": self.atlas and find_names(self.atlas)}
        if self.trans:
            found["talairach"] = find_talairach(path for path in (self.mri, self.atlas) if path)
        elif self.bem and (points := landmarks(array, dict(fiducials or ()))):
            found["landmarks"] = Fiducials.model_validate(points)
        return self.model_copy(update={k: v for k, v in found.items() if not getattr(self, k)})

    def settled(self, array: SensorArray, fiducials: Fiducials | None = None) -> Self:
        """With all that was left open filled in, for the stages and the run folder. It reads no model."""
        sphere = {}
        # Without geometry there is no head; whatever needs one says so when it is built.
        with suppress(InputError):
            head = self.fit(array)
            sphere = {"origin": tuple(head.origin.tolist()), "radius": head.radius}
        return self.with_found(array, fiducials).model_copy(update=sphere)
