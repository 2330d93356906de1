"""The description of a stream: its channels, where they are, and what was done to them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from rtmeg.errors import InputError, listing, suggestion
from rtmeg.limits import check_stream
from rtmeg.types import Indices, Json, Matrix, Vector

POINT_MAGNETOMETER = 2000
FIELD_KINDS = ("mag", "grad", "ref_meg")
AMM_PATTERN = "AMM"  # the name of AMM's projectors, by which its output is known again
_UNITS = {"mag": "T", "ref_meg": "T", "grad": "T/m", "eeg": "V", "eog": "V", "ecg": "V", "emg": "V"}
# Noise per sample by kind, for weighing kinds against each other where nothing was measured.
_NOMINAL_NOISE = {"mag": 20e-15, "ref_meg": 20e-15, "grad": 5e-13, "eeg": 0.2e-6}


@dataclass(frozen=True, eq=False)
class Projector:
    """Field patterns to project out (SSP). An active one has already been applied."""

    names: Sequence[str]
    vectors: Sequence[Sequence[float]]
    active: bool
    name: str = ""


@dataclass(frozen=True, eq=False)
class Compensation:
    """A vendor's synthetic gradiometer: `sensors` minus `weights` times `references`."""

    grade: int
    sensors: Sequence[str]
    references: Sequence[str]
    weights: Sequence[Sequence[float]]


class Annotation(NamedTuple):
    """What a recording says of a stretch, in seconds from index 0, and of some channels or all."""

    onset: float
    duration: float
    text: str
    channels: tuple[str, ...] = ()


class HeadCoil(NamedTuple):
    """A coil on the head: its tone (Hz) and its position in the head frame, where they are known."""

    frequency: float | None
    position: tuple[float, ...] | None


@dataclass(frozen=True, eq=False)
class SensorArray:
    """All channels of a stream, in order. Build one with `SensorArray.create`.

    `kinds` are MNE's channel types. `loc` is (channels, 12) as in FIF: a position in metres,
    then the coil's x, y and z axes, z being the sensitive one; NaN where unknown. Magnetic
    channels are in the device frame and electrodes in the head frame.
    """

    names: tuple[str, ...]
    sfreq: float
    kinds: tuple[str, ...]
    units: tuple[str, ...]
    coils: tuple[int, ...]
    loc: Matrix = field(repr=False)
    dev_head: Matrix | None = None
    head_shape: Matrix | None = field(default=None, repr=False)
    bads: tuple[str, ...] = ()
    projectors: tuple[Projector, ...] = field(default=(), repr=False)
    compensations: tuple[Compensation, ...] = field(default=(), repr=False)
    grade: int = 0
    bias: Vector | None = None
    line_freq: float | None = None
    highpass: float | None = None
    lowpass: float | None = None
    # What a reader or driver decided or left out, for the user to see.
    notes: tuple[str, ...] = ()
    # MNE's measurement info as JSON, kept so that files we write lose none of it.
    mne_info: str | None = field(default=None, repr=False)
    # The number of components that a multipole model (SSS or AMM) has left; 0 if there was none.
    maxfiltered: int = 0
    # For the files we write: the record of SSS as in MNE's `sss_info`, and the patterns that
    # cleaning has projected out. Analyses find both in the operator instead.
    sss_record: Json | None = field(default=None, repr=False)
    removed: tuple[Projector, ...] = field(default=(), repr=False)
    # Also for those files: the number that the recording gives to index 0, and its annotations.
    # Processors count from 0 and see annotations as events.
    first_sample: int = 0
    annotations: tuple[Annotation, ...] = field(default=(), repr=False)
    head_coils: tuple[HeadCoil, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        n = len(self.names)
        check_stream(n, self.sfreq)
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(
                f"Channel names must be unique, but these repeat: {listing(repeated)}."
            )
        if {len(self.kinds), len(self.units), len(self.coils)} != {n} or self.loc.shape != (n, 12):
            raise InputError(f"There are {n} channel names, but not as many kinds and positions.")

    @classmethod
    def create(
        cls,
        names: Sequence[str],
        sfreq: float,
        kinds: str | Sequence[str] = "mag",
        positions: Matrix | None = None,
        axes: Matrix | None = None,
        **more: Any,
    ) -> Self:
        """An array of point sensors. `positions` (m) and `axes` are (channels, 3), NaN if unknown."""
        kinds = (kinds,) * len(names) if isinstance(kinds, str) else tuple(kinds)
        unknown = np.full((len(names), 3), np.nan)
        defaults: Json = {
            "units": tuple(_UNITS.get(kind, "") for kind in kinds),
            "coils": tuple(POINT_MAGNETOMETER if k in ("mag", "ref_meg") else 0 for k in kinds),
            "loc": loc_from_axes(
                unknown if positions is None else positions, unknown if axes is None else axes
            ),
        }
        return cls(names=tuple(names), sfreq=float(sfreq), kinds=kinds, **defaults | more)

    def __len__(self) -> int:
        return len(self.names)

    def of_kind(self, *kinds: str) -> Indices:
        """Indices of the channels of these kinds, bad ones included."""
        return np.flatnonzero([kind in kinds for kind in self.kinds])

    @cached_property
    def located(self) -> Vector:
        """Per channel, whether its position (and, if magnetic, its axis) is known."""
        position, axis = self.loc[:, :3], self.loc[:, 9:]
        placed = np.isfinite(position).all(axis=1)
        pointed = np.isfinite(axis).all(axis=1) & axis.any(axis=1)
        return placed & np.where(np.isin(self.kinds, FIELD_KINDS), pointed, position.any(axis=1))

    @cached_property
    def signals(self) -> Indices:
        """Magnetic and electric channels or, in a stream that has none, the untyped ones."""
        typed = self.of_kind(*FIELD_KINDS, "eeg", "eog", "ecg", "emg", "seeg", "ecog", "dbs")
        return typed if len(typed) else self.of_kind("misc")

    @cached_property
    def modelled(self) -> Indices:
        """The channels that stand for the stream as a whole. Unplaced ones may be uncleaned."""
        choices = (
            self.picks("mag", "grad", located=True),
            self.of_kind("mag", "grad"),
            self.of_kind("eeg"),
        )
        return next((picks for picks in choices if len(picks)), self.signals)

    def picks(self, *kinds: str, located: bool = False, bads: Iterable[str] = ()) -> Indices:
        """Indices of these kinds, without `bads`, and only those with a position if `located`."""
        excluded = set(bads)
        chosen = self.of_kind(*kinds)
        keep = [self.names[i] not in excluded and (self.located[i] or not located) for i in chosen]
        return chosen[np.array(keep, dtype=bool)]

    def find(self, patterns: Iterable[str], setting: str = "channels") -> Indices:
        """Indices for exact names or globs, in the order given. Each must match something."""
        found: list[int] = []
        for pattern in patterns:
            if pattern in self.names:
                found.append(self.names.index(pattern))
                continue
            matching = named_by([pattern], self.names)
            matches = [i for i, name in enumerate(self.names) if name in matching]
            if not matches:
                raise InputError(
                    f'{setting}: no channel matches "{pattern}". {suggestion(pattern, self.names)}'
                )
            found += matches
        return np.array(list(dict.fromkeys(found)), dtype=np.intp)

    def named(self, indices: Iterable[int]) -> list[str]:
        return [self.names[i] for i in indices]

    @cached_property
    def nominal_noise(self) -> Vector:
        """A typical noise level per channel, in its unit. Only the ratios matter."""
        return np.array([_NOMINAL_NOISE.get(kind, 1.0) for kind in self.kinds])

    @cached_property
    def head_loc(self) -> Matrix:
        """`loc` in the head frame if there is a head transform, else in the device frame."""
        loc = self.loc.copy()
        if self.dev_head is not None:
            magnetic = self.of_kind(*FIELD_KINDS)
            moved = loc[magnetic].reshape(-1, 4, 3) @ self.dev_head[:3, :3].T
            moved[:, 0] += self.dev_head[:3, 3]
            loc[magnetic] = moved.reshape(-1, 12)
        return loc

    @property
    def frame(self) -> str:
        """The frame of `head_loc` and of every source position."""
        return "device" if self.dev_head is None else "head"

    def samples(self, seconds: float) -> int:
        """A duration as a whole number of samples, at least one."""
        return max(1, round(seconds * self.sfreq))

    def with_bias(self, bias: Sequence[float] | Vector) -> Self:
        """The same sensors as scalar ones: each is sensitive along the bias field (device frame)."""
        vector = np.asarray(bias, dtype=float)
        if not vector.any():
            raise InputError("[sensors] bias is zero. Give the ambient field vector in tesla.")
        loc, scalar = self.loc.copy(), self.of_kind("mag", "ref_meg")
        loc[scalar] = loc_from_axes(loc[scalar, :3], np.tile(vector, (len(scalar), 1)))
        coils = tuple(POINT_MAGNETOMETER if i in scalar else c for i, c in enumerate(self.coils))
        return replace(self, loc=loc, coils=coils, bias=vector)

    def with_note(self, note: str) -> Self:
        return self if note in self.notes else replace(self, notes=(*self.notes, note))

    def to_json(self) -> Json:
        """Plain lists and dicts, with None for unknown numbers."""
        return {f.name: _plain(getattr(self, f.name)) for f in fields(self)}

    @classmethod
    def from_json(cls, stored: Json) -> Self:
        values = {f.name: stored[f.name] for f in fields(cls) if f.name in stored}
        for key, value in values.items():
            if key in ("loc", "dev_head", "head_shape", "bias"):
                values[key] = None if value is None else np.array(value, dtype=float)
            elif key in ("projectors", "removed"):
                values[key] = tuple(Projector(**item) for item in value)
            elif key == "compensations":
                values[key] = tuple(Compensation(**item) for item in value)
            elif key == "annotations":
                values[key] = tuple(Annotation(a, b, text, tuple(on)) for a, b, text, on in value)
            elif key == "head_coils":
                values[key] = tuple(HeadCoil(hz, at and tuple(at)) for hz, at in value)
            elif isinstance(value, list):
                values[key] = tuple(value)
        return cls(**values)


def sss_rank(record: Json | None) -> int:
    """The number of internal terms that SSS kept, or 0 if there is no record of it."""
    if not record:
        return 0
    terms = record["in_order"] * (record["in_order"] + 2)
    return sum(record["components"][:terms]) if "components" in record else terms


def loc_from_axes(positions: Matrix, axes: Matrix) -> Matrix:
    """FIF `loc` rows for sensors with one sensitive axis each, completed to right-handed frames."""
    with np.errstate(invalid="ignore", divide="ignore"):
        z = np.asarray(axes, dtype=float) / np.linalg.norm(axes, axis=1, keepdims=True)
        x = np.cross(np.eye(3)[np.abs(z).argmin(axis=1)], z)
        x /= np.linalg.norm(x, axis=1, keepdims=True)
    return np.hstack([positions, x, np.cross(z, x), z])


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value.astype(object), np.array(None)).tolist()
    if isinstance(value, Projector | Compensation):
        return dict(vars(value))
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def named_by(patterns: Iterable[str], names: Sequence[str]) -> set[str]:
    """Those of `names` that are among `patterns` or match one as a glob."""
    # Brackets are literal: Cerca names read "LJ [Y]".
    globs = [(pattern, pattern.replace("[", "[[]")) for pattern in patterns]
    return {n for n in names if any(n == exact or fnmatchcase(n, glob) for exact, glob in globs)}
