"""The cleaning step that follows the head by whatever the measurement offers."""

from collections.abc import Mapping
from math import nan

import numpy as np

from rtmeg.clean.tracker import Tracker
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.head_coils import BODY_CHANNELS, ctf_channels
from rtmeg.sensors.operator import Operator
from rtmeg.settings import Point
from rtmeg.stream.block import Event, Flag, Result
from rtmeg.tracking import HEAD, TrackingSettings
from rtmeg.tracking.coils import HeadCoils
from rtmeg.tracking.movement import Movement, read_reference
from rtmeg.tracking.rigid import inverse, moved
from rtmeg.tracking.sources import BodyChannels, CtfChannels, PosFile, Reading, Source
from rtmeg.tracking.tones import SETTLING, as_sampled, tone_remover
from rtmeg.types import Matrix, Vector

_CENTRE = (0.0, 0.0, 0.04)
_PATIENCE = 0.5  # s for which a trouble must last before it is reported
_REARMED = 0.8  # of the limit
_LOST, _AWAY = -1, -2  # troubles beside those of the coils, which go by the coil's index


class HeadTracker(Tracker):
    def __init__(self, settings: TrackingSettings, origin: Point | None = None) -> None:
        self.settings, self._origin = settings, np.array(origin or _CENTRE)

    def bind(self, array: SensorArray, upstream: Operator) -> SensorArray:
        self.array, settings = array, self.settings
        stated = [coil.frequency for coil in array.head_coils if coil.frequency]
        self._tones = settings.frequencies or stated
        self._source = self._choose_source()
        self._remover = None
        if self._tones:
            self._remover = tone_remover(as_sampled(self._tones, array.sfreq), array)
        self._settling = array.samples(SETTLING) if self._tones else 0
        self.memory = max(self._settling, self._source.length - 1)
        self._hop = max(1, int(settings.hop * array.sfreq))
        reference = read_reference(settings.reference) if settings.reference else None
        self._movement = Movement(self._origin, reference)
        self._since: dict[int, int] = {}  # the sample at which each trouble began
        self._told: set[int] = set()
        self._trusted_at: int | None = None
        self.restart()
        self.rebuild(upstream)
        return array

    def _choose_source(self) -> Source:
        array, settings = self.array, self.settings
        if settings.file:
            return PosFile(array, settings.file)
        if set(BODY_CHANNELS) <= set(array.names):
            return BodyChannels(array)
        if settings.lsl:
            raise InputError("[tracking.lsl]: this recording was made without a rigid body.")
        stated = [coil.position for coil in array.head_coils if coil.position]
        if settings.frequencies and len(settings.frequencies) != len(stated):
            stated = []
        digitised = np.array(known) if (known := settings.positions or stated) else None
        if len(ctf_channels(array.names)) and not settings.frequencies:
            return CtfChannels(array, digitised)
        if len(self._tones) < 3:
            raise InputError(
                "[tracking] finds nothing to follow: the measurement states no frequencies of "
                "three or more head coils, and has no head-localisation channels. Give "
                "frequencies, a file or [tracking.lsl], or remove the section."
            )
        return HeadCoils(array, self._tones, digitised, settings.window, settings.goodness)

    def describe(self) -> str:
        tones = ", ".join(f"{frequency:g}" for frequency in self._tones)
        return f"tracking: {self._source.description}" + f"; removes {tones} Hz" * bool(tones)

    def rebuild(self, upstream: Operator) -> None:
        self._source.rebuild(upstream)

    def explains(self, step: Vector, channel: int) -> bool:
        return self._source.explains(step, channel)

    def restart(self) -> None:
        self._pieces: list[Matrix] = []
        self._recent = np.empty((len(self.array), 0))
        self._position: int | None = None
        if self._remover:
            self._remover.restart()

    def learn(self, data: Matrix) -> None:
        self._pieces.append(data)

    def transform(self, data: Matrix) -> Matrix:
        return self._remover(data) if self._remover else data

    def advance(self, sample: int) -> int:
        source, fresh = self._source, self._position is None
        if self._position is None:
            self._position, self._began = sample, sample
            self._settled_at = sample + self._settling
        whole = sum(piece.shape[1] for piece in self._pieces) == sample - self._position
        kept = [self._recent, *self._pieces] if whole else [self._recent[:, :0]]
        self._recent = np.hstack(kept)[:, -source.length :]
        self._pieces, self._position = [], sample
        ready = self._recent.shape[1] == source.length or isinstance(source, PosFile)
        reading = source.read(self._recent, sample) if ready else None
        if reading and reading.pose is not None:
            self._adopt(reading.pose)
        if not fresh and sample % self._hop == 0:
            self._report(reading, sample)
        if ready and isinstance(source, HeadCoils) and source.switched:
            self._settled_at = sample + self._settling
        self.warming = sample < self._settled_at
        self.unsettled = sample < self._began + self._settling
        return min(sample + self._hop - sample % self._hop, source.next_change(sample))

    def _adopt(self, pose: Matrix) -> None:
        movement = self._movement
        if movement.first is None:
            movement.first = pose
        if self.array.dev_head is None:
            # The array's frame is the device's, so results stay in that frame as at the start.
            movement.centre = moved(movement.first, self._origin)
        self.pose = inverse(movement.first) @ pose if self.array.dev_head is None else pose
        state = {"first": movement.first}
        if constellation := self._source.constellation:
            state["places"] = np.where(np.isnan(constellation.places), 0.0, constellation.places)
        if not all(np.array_equal(v, self.checkpoint.get(key, ())) for key, v in state.items()):
            self.checkpoint = state

    def restore(self, checkpoint: Mapping[str, Matrix]) -> None:
        self.checkpoint, self._movement.first = checkpoint, checkpoint["first"]
        if constellation := self._source.constellation:
            places = checkpoint["places"]
            constellation.places = np.where(places.any(axis=1, keepdims=True), places, np.nan)
            constellation.first = constellation.pose = checkpoint["first"]

    def _report(self, reading: Reading | None, sample: int) -> None:
        """Queue the row of a hop, and say what has gone wrong or right."""
        values: dict[str, float] = {name: nan for name in HEAD.columns if name != "flags"}
        values["coils"] = reading.coils if reading else 0
        patience = self.array.samples(_PATIENCE)
        if reading and reading.pose is not None:
            values |= self._movement.add(sample / self.array.sfreq, reading.pose)
            values |= {"gof": reading.gof, "error": reading.error}
            self.moving, self._trusted_at = values["speed"] > self.settings.speed, sample
            flags = Flag.MOVING.value * self.moving
            self._tell({**reading.faults, **self._alarm(values["offset"])}, sample)
        elif reading:
            # A jerk smears the tones, so a pose that was just lost is taken for one.
            self.moving = self._trusted_at is not None and sample - self._trusted_at <= patience
            flags = Flag.FAILED.value
            text = f"The head is not located, so its last known pose is kept: {reading.trouble}"
            self._tell(dict.fromkeys(self._told, "") | {_LOST: text}, sample)
        else:
            flags = Flag.WARMUP if sample - self._began < self._source.length else Flag.FAILED
        self.results.append(Result(HEAD.name, sample - 1, values, int(flags)))

    def _alarm(self, offset: float) -> dict[int, str]:
        limit, reference = self.settings.limit, self.settings.reference
        if offset <= limit * (_REARMED if _AWAY in self._told else 1):
            return {}
        target = f"its pose in {reference.name}" if reference else "its starting pose"
        return {
            _AWAY: f"The head is more than {1e3 * limit:g} mm from {target}. "
            "Talk the person back into place at the next pause."
        }

    def _tell(self, troubles: dict[int, str], sample: int) -> None:
        """Warn once of each trouble that lasts, and note when it is over."""
        for key in sorted(self._told - troubles.keys()):
            over = {_LOST: "the head is located", _AWAY: "the head is back in place"}
            self.notices.append(Event(sample, "head", over.get(key, f"coil {key + 1} is in use")))
        self._told &= troubles.keys()
        self._since = {key: self._since.get(key, sample) for key in troubles}
        for key, text in troubles.items():
            if key not in self._told and sample - self._since[key] >= self.array.samples(_PATIENCE):
                self._told.add(key)
                self.notices.append(Event(sample, "warning", text))
