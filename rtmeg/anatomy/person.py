"""What `[head]` says of the person, read as it is needed and placed in the head frame."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rtmeg.anatomy import coregistration
from rtmeg.anatomy.atlas import Atlas, read_atlas, read_talairach
from rtmeg.anatomy.conductor import Conductor, read_conductor
from rtmeg.anatomy.places import Places
from rtmeg.anatomy.surface import Surface, moved
from rtmeg.anatomy.template import fit_template
from rtmeg.anatomy.volume import Volume, read_volume, scanner_centre, shift
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.types import Matrix, Vector

if TYPE_CHECKING:
    from rtmeg.config.sensors import HeadSettings

TEMPLATE = (
    "The head model is a template (fsaverage) scaled to this head, and not the person's own "
    "anatomy. Places in the brain may be off by a centimetre or two."
)
_MOST_OUTSIDE = 0.2  # share of an atlas that may lie beyond the inner skull, as the brain stem does
_MOST_PROBED = 500


class Person:
    """`settings` have `trans`, or the template. `doubts` are warnings for the user."""

    def __init__(self, settings: "HeadSettings", array: SensorArray) -> None:
        if array.dev_head is None and len(array.picks("mag", "grad", located=True)):
            raise InputError(
                "The anatomy in [head] needs the head's position among the sensors, which this "
                "stream lacks. Give [sensors] head_transform or fiducials."
            )
        self.settings, self.array = settings.with_found(array), array
        self.shape = coregistration.scalp_points(array)
        self.conductor: Conductor | None = None
        self.scalp: Surface | None = None
        if settings.trans:
            self.to_mri = coregistration.read_trans(settings.trans)
            if isinstance(settings.bem, Path):
                self.conductor = read_conductor(settings.bem).through(np.linalg.inv(self.to_mri))
                self.scalp = self.conductor.surfaces[0] if self.conductor.surfaces[1:] else None
        else:
            marks = self.settings.landmarks
            landmarks = np.array([marks.nasion, marks.lpa, marks.rpa]) if marks else None
            self.conductor, self.scalp, self.to_mri = fit_template(self.shape, landmarks)
        self.doubts = self._check()

    def _check(self) -> list[str]:
        """Refuse an anatomy that cannot be this head's, and return warnings about one that may be."""
        trans, conductor, doubts = self.settings.trans, self.conductor, []
        if not trans:
            doubts.append(TEMPLATE)
        elif conductor:
            if not len(self.shape):
                centre = moved(self.to_mri, conductor.skull.centre)
                coregistration.check_direction(trans, self.to_mri, centre)
            doubts.append(
                coregistration.check_fit(trans, self.to_mri, conductor.surfaces, self.shape)
            )
        elif self.atlas:
            coregistration.check_direction(trans, self.to_mri, self.atlas.sample()[0].mean(axis=0))
        if conductor:
            coregistration.check_sensors(self.array, conductor.skull)
        return [doubt for doubt in doubts if doubt]

    @cached_property
    def centre(self) -> Vector | None:
        """The origin of the MRI's frame in the scanner's. A file of FreeSurfer's knows it best."""
        given = [(path, key) for key in ("mri", "atlas") if (path := getattr(self.settings, key))]
        given.sort(key=lambda pair: pair[0].suffix not in (".mgz", ".mgh"))
        centres = [scanner_centre(*pair) for pair in given]
        return centres[0] if centres else None

    @cached_property
    def mri(self) -> Volume | None:
        path, centre = self.settings.mri, self.centre
        return read_volume(path, "MRI", centre) if path and centre is not None else None

    @cached_property
    def atlas(self) -> Atlas | None:
        path, centre = self.settings.atlas, self.centre
        if not path or centre is None:
            return None
        atlas = read_atlas(path, centre, self.settings.atlas_names)
        if self.conductor:
            points = moved(np.linalg.inv(self.to_mri), atlas.sample()[0])
            outside = self.conductor.skull.heights(points[:: 1 + len(points) // _MOST_PROBED]) > 0
            if outside.mean() > _MOST_OUTSIDE:
                raise InputError(
                    f"{outside.mean():.0%} of the atlas {path} lies outside the skull of [head] bem, "
                    "so it is another person's or in another frame, such as MNI's."
                )
        return atlas

    @cached_property
    def to_mni(self) -> Matrix | None:
        """From the head frame. The template's own frame is MNI305."""
        if not self.settings.trans:
            return self.to_mri
        if not self.settings.talairach or self.centre is None:
            return None
        return read_talairach(self.settings.talairach) @ shift(self.centre) @ self.to_mri

    def places(self) -> Places:
        return Places(self.to_mri, self.to_mni, self.atlas)

    def region(self, name: str, spacing: float) -> Matrix:
        """Points of a named region in the head frame, one for each cube of that size."""
        assert self.atlas
        points = moved(np.linalg.inv(self.to_mri), self.atlas.points(name))
        cubes = np.rint(points / spacing)
        order = np.argsort(np.square(points / spacing - cubes).sum(axis=1), kind="stable")
        return points[order[np.unique(cubes[order], axis=0, return_index=True)[1]]]

    def describe(self) -> Iterator[str]:
        """Lines for `inspect` and the report."""
        if conductor := self.conductor:
            layers = "three layers" if conductor.surfaces[1:] else "the inner skull"
            if self.settings.trans:
                count = sum(len(surface.triangles) for surface in conductor.surfaces)
                yield f"Head model: {layers}, {count} triangles"
            else:
                scales = np.linalg.norm(np.linalg.inv(self.to_mri)[:3, :3], axis=0)
                by = "head shape" if len(self.shape) else "fiducials"
                yield f"Head model: a template (fsaverage), scaled to the {by} by {_listed(scales)}"
            for name, surface in (("inner skull", conductor.skull), ("model's scalp", self.scalp)):
                if surface and (fit := coregistration.shape_fit(surface, self.shape)):
                    yield (
                        f"The head shape's distance from the {name}: median {1e3 * fit.median:z.1f} mm, "
                        f"90 % between {1e3 * fit.low:z.1f} and {1e3 * fit.high:z.1f} mm"
                    )
            if not len(self.shape):
                yield "No head shape covers the scalp, so the fit of the model cannot be measured"
            if len(picks := self.array.picks("mag", "grad", located=True)):
                nearest = conductor.skull.heights(self.array.head_loc[picks, :3]).min()
                yield f"The nearest sensor is {1e3 * nearest:z.0f} mm from the inner skull"
        if self.mri:
            yield f"MRI: {' × '.join(map(str, self.mri.voxels.shape))} voxels"
        if self.atlas:
            yield f"Atlas: {len(self.atlas.names)} regions"
        missing = "none; they need talairach.xfm, and mri or atlas"
        yield f"MNI coordinates: {missing if self.to_mni is None else 'MNI305'}"


def _listed(numbers: Sequence[float] | Vector) -> str:
    return " × ".join(f"{number:.2f}" for number in numbers)
