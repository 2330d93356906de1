"""The `extended` key: learning the room's own patterns for a step to remove (Helle et al. 2021)."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import TypeAdapter, ValidationInfo, WrapValidator

from rtmeg.clean.brain import BrainPatterns
from rtmeg.clean.room import FEWEST_SAMPLES, room_patterns
from rtmeg.clean.step import NEVER, Step
from rtmeg.errors import InputError, listing
from rtmeg.limits import check_window
from rtmeg.models.recordings import RoomNoise, read_room
from rtmeg.physics.multipoles import external_fields
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.head import Head
from rtmeg.sensors.operator import Operator
from rtmeg.settings import ConfigPath
from rtmeg.stream.block import Event
from rtmeg.types import Indices, Matrix, Vector

_MOST_PATTERNS = 24
_MOST_MISSING = 0.1  # share of the channels that a recording may lack
_SEEN = 1e-6

Source = Sequence[float] | RoomNoise | None


def _span_or_file(value: Any, validate: Any, info: ValidationInfo) -> Any:
    """One error for either form, in place of one for each."""
    if isinstance(value, str | Path):
        return TypeAdapter(ConfigPath).validate_python(value, context=info.context)
    pair = (
        isinstance(value, list | tuple) and [type(v) in (int, float) for v in value] == [True] * 2
    )
    if not (pair and 0 <= value[0] < value[1] <= 1e7):
        raise ValueError("give [start, stop] in seconds of the stream, or the name of a recording")
    return validate(tuple(value))


Extended = Annotated[tuple[float, float] | ConfigPath, WrapValidator(_span_or_file)]


def source_of(setting: tuple[float, float] | Path | None) -> Source:
    return read_room(setting) if isinstance(setting, Path) else setting


class RoomPatterns(Step):
    """Learns `patterns` (channels, k) for the next step, whose own external terms have `order`.

    `source` is a recording or a span of the stream (s). The samples pass unchanged, and are flagged
    until the span has ended. The next step has so many `terms` in all, which limits the patterns.
    """

    def __init__(self, source: Sequence[float] | RoomNoise, order: int, terms: int) -> None:
        self.source, self.order, self._terms = source, order, terms
        self.origin: Sequence[float] | Vector | None = None  # of the head, if it is known

    @classmethod
    def of(cls, source: Source, order: int, int_order: int = 0) -> "RoomPatterns | None":
        terms = order * (order + 2) + int_order * (int_order + 2)
        return None if source is None else cls(source, order, terms)

    def bind(self, array: SensorArray, upstream: Operator) -> SensorArray:
        self.array, self._upstream = array, upstream
        self.patterns = np.zeros((len(array), 0))
        self._sensors = array.picks("mag", "grad", located=True)
        self._doubtful = set(upstream.bads)
        self._pieces: list[Matrix] = []
        self._inside = self._joined = False
        if not len(self._sensors):
            raise InputError("extended needs MEG channels with positions. Add [sensors] geometry.")
        self._brain = BrainPatterns.of(
            array, None if self.origin is None else Head.fit(array, self.origin)
        )
        if isinstance(self.source, RoomNoise):
            self._learn_from(self.source)
            return array
        self._start, self._stop = (round(seconds * array.sfreq) for seconds in self.source)
        self._check_length(self._stop - self._start, array.sfreq, "its span")
        check_window(len(self._sensors), self._stop - self._start, "extended")
        self.warming = True
        return array

    def _check_length(self, count: int, sfreq: float, what: str) -> None:
        if count < FEWEST_SAMPLES:
            raise InputError(
                f"extended: {what} has {max(count, 0)} usable samples, too few to learn from. It "
                f"needs {FEWEST_SAMPLES / sfreq:.2g} s at the very least, and 15 s is good."
            )

    def _learn_from(self, room: RoomNoise) -> None:
        array, upstream = self.array, self._upstream
        if room.array.grade != array.grade or room.array.maxfiltered != array.maxfiltered:
            raise InputError(
                f"extended: {room.name} has another gradient compensation or multipole model than "
                "this stream. Record the room as you record the person, and name the raw file."
            )
        index = {name.replace(" ", ""): row for row, name in enumerate(room.array.names)}
        rows = np.array([index.get(name.replace(" ", ""), -1) for name in array.names])
        finite = np.isfinite(room.data)
        dead = (finite.mean(axis=1) <= finite.mean() / 2) | np.isin(
            room.array.names, room.array.bads
        )
        usable = finite[~dead].all(axis=0) & (~dead).any()
        self._check_length(int(usable.sum()), room.array.sfreq, room.name)
        present = (rows >= 0) & ~dead[rows]
        good = array.picks("mag", "grad", located=True, bads=upstream.bads)
        if len(missing := array.named(good[~present[good]])) > _MOST_MISSING * len(good):
            raise InputError(
                f"extended: {room.name} lacks {listing(missing)}, or marks them as bad. Name a "
                "recording of the room by this same array."
            )
        self._doubtful.update(missing)
        data = np.zeros((len(array), usable.sum()))
        data[present] = room.data[np.ix_(rows[present], np.flatnonzero(usable))]
        stretches = np.split(data, np.flatnonzero(np.diff(np.flatnonzero(usable)) > 1) + 1, axis=1)
        # Its samples are compensated already, and that must not be done twice.
        done = sum(c.grade == array.grade for c in array.compensations) if array.grade else 0
        for stretch in stretches:
            self._add(Operator(upstream.factors[done:]).apply(stretch))
            self._joined = False
        self._find(room.array.sfreq, room.array.lowpass)

    def rebuild(self, upstream: Operator) -> None:
        self._upstream = upstream
        self._doubtful = set(upstream.bads) | (self._doubtful if self._pieces else set())

    def restore(self, checkpoint: Mapping[str, Matrix]) -> None:
        self.checkpoint, self.patterns = checkpoint, checkpoint["patterns"]
        self.warming = False

    def restart(self) -> None:
        self._joined = False

    def learn(self, data: Matrix) -> None:
        if self._inside:
            self._add(data)

    def _add(self, data: Matrix) -> None:
        """Keep samples. A new stretch is shifted to meet the last, since offsets may have changed."""
        data = data[self._sensors]
        if not self._joined:
            self._shift = self._pieces[-1][:, -1:] - data[:, :1] if self._pieces else 0.0
        self._joined = True
        self._pieces.append(data + self._shift)

    def advance(self, sample: int) -> int:
        if not self.warming:
            return NEVER
        self._inside = sample >= self._start
        if sample < self._stop:
            return self._stop if self._inside else self._start
        # After gaps or a restart, it goes on until it has half of what was asked for.
        count = sum(piece.shape[1] for piece in self._pieces)
        lacking = max(FEWEST_SAMPLES, (self._stop - self._start) // 2) - count
        if lacking > 0:
            return sample + lacking
        self._find(self.array.sfreq, self.array.lowpass)
        self.checkpoint = {"patterns": self.patterns}
        self.warming = self._inside = False
        self.renewed = bool(self.patterns.size)
        note = f"{self._counted()} learnt from {count / self.array.sfreq:.3g} s of the stream"
        self.notices.append(Event(sample, "extended", note))
        return NEVER

    def _find(self, sfreq: float, lowpass: float | None) -> None:
        array, upstream, (pieces, self._pieces) = self.array, self._upstream, (self._pieces, [])
        good = array.picks("mag", "grad", located=True, bads=self._doubtful)
        most = min(_MOST_PATTERNS, (len(good) - self._terms) // 2)
        if most < 1:
            return
        noise = array.nominal_noise[:, None]
        model, far = (self._basis(order, good) for order in (self.order, 2))
        if self._brain:
            self._brain.select(good, upstream)
        data = np.hstack(pieces)[np.searchsorted(self._sensors, good)] / noise[good]
        found = room_patterns(
            data, sfreq, lowpass, model[good], far[good], self._brain, noise[good, 0]
        )[:, :most]
        # A channel that was bad, and may come back, is taken to read what the model says.
        patterns = model @ (model[good].T @ found)
        patterns[good] = found
        self.patterns = patterns * noise

    def _basis(self, order: int, good: Indices) -> Matrix:
        """External fields in units of nominal noise, orthonormal on the good channels."""
        noise = self.array.nominal_noise
        fields = self._upstream.apply(external_fields(self.array, good, order))
        fields *= noise.min() / noise[:, None]
        _, strengths, mixes = np.linalg.svd(fields[good], full_matrices=False)
        return fields @ mixes[strengths > _SEEN].T / strengths[strengths > _SEEN]

    def _counted(self) -> str:
        count = self.patterns.shape[1]
        return f"{count} pattern{'s' * (count != 1)} of the room"

    def describe(self) -> str:
        if isinstance(self.source, RoomNoise):
            return f"extended by {self._counted()} from {self.source.name}"
        return f"extended by the room's patterns from {self.source[0]:g} to {self.source[1]:g} s"


def centred(step: Step, origin: Sequence[float] | Vector | None) -> Step:
    """`step`, with its learner told where the head is."""
    if isinstance(step.helper, RoomPatterns):
        step.helper.origin = origin
    return step


def widened(basis: Matrix, patterns: Matrix, rows: Indices | slice = slice(None)) -> Matrix:
    """`basis`, which is orthonormal on `rows`, and what `patterns` add to it there."""
    patterns = patterns / np.maximum(np.linalg.norm(patterns[rows], axis=0), 1e-300)
    for _ in range(2):  # once leaves rounding, since the basis holds nearly all of them
        patterns = patterns - basis @ (basis[rows].T @ patterns[rows])
    _, strengths, mixes = np.linalg.svd(patterns[rows], full_matrices=False)
    new = strengths > 1e-9
    return np.hstack([basis, patterns @ mixes[new].T / strengths[new]])
