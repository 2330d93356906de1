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
    lpa: Point
    rpa: Point


Reading = Literal["auto", "code", "bits", "voltage", "changes"]


class LineSettings(Section):
    read: Reading = "auto"
    rest: Literal["low", "high"] | None = None
    threshold: Positive | None = None
    ignore: Annotated[int, Field(ge=0, lt=1 << 32)] | None = None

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
    geometry_unit: Literal["m", "cm", "mm"] | None = None
    slots: dict[str, str] | ConfigPath | None = None
    head_transform: ConfigPath | None = None
    fiducials: Fiducials | None = None
    unit: str | None = None
    monitor: bool = True
    references: list[str] = []
    bads: list[str] = []
    triggers: list[str] | None = None
    trigger_reading: Annotated[Reading, Formerly("changes")] = "auto"
    trigger_lines: dict[str, LineSettings] = {}
    bias: Point | None = None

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
    radius: Annotated[float, Field(ge=0.01)] | None = None
    bem: Annotated[str | Path, AfterValidator(_model_path)] | None = None
    trans: ConfigPath | None = None
    mri: ConfigPath | None = None
    atlas: ConfigPath | None = None
    atlas_names: ConfigPath | None = None
    talairach: ConfigPath | None = None
    landmarks: Fiducials | None = None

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
