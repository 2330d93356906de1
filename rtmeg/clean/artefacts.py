"""The step that removes heartbeats and blinks, whose patterns it learns as the stream goes."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from rtmeg.clean.adaptive import AdaptiveStep
from rtmeg.clean.anatomy import FEWEST_CHANNELS, resolves_body
from rtmeg.clean.body import HISTORY, LEADS, Finding, Learner
from rtmeg.clean.step import NEVER, Step, StepSettings
from rtmeg.errors import InputError
from rtmeg.limits import check_window
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Factor, Operator
from rtmeg.settings import Point
from rtmeg.stream.block import Event
from rtmeg.types import Matrix

# Seconds. An update is computed on a thread every `_HOP`, and takes effect `_LAG` later.
_HOP, _LAG, _FADE = 2.0, 1.0, 0.5
_SLOWEST_RATE = 80.0
_NOUNS = {"heart": "heartbeats", "blink": "blinks"}


class Artefacts(AdaptiveStep):
    """Projects out the patterns of `kinds`, "heart" and "blink", once it has seen enough of them.

    ECG and EOG channels help to find them, and pass unchanged. Until then it changes nothing.
    """

    adaptive = True

    def __init__(self, kinds: Sequence[str] = ("heart", "blink")) -> None:
        given = [kinds] if isinstance(kinds, str) else list(kinds)
        if not given or set(given) - set(LEADS):
            raise InputError(f'The artefacts step takes "heart", "blink" or both, not {given}.')
        self.kinds = [kind for kind in LEADS if kind in given]

    def bind(self, array: SensorArray, upstream: Operator) -> SensorArray:
        self._check(array)
        self._hop, self._lag, self._fade = (array.samples(s) for s in (_HOP, _LAG, _FADE))
        self.memory = array.samples(HISTORY)
        check_window(len(array), self._hop, "artefacts")
        self._learner, self._thread = Learner(array, self.kinds), ThreadPoolExecutor(1, "artefacts")
        self._update: Future[Factor | None] | None = None
        self._due, self._effective = 0, NEVER
        self._runs: list[list[Matrix]] = [[]]  # unbroken runs of samples, not yet studied
        self._recent: list[Matrix] = []
        self._shift: Matrix | None = None
        self._told: dict[str, int] = {}
        self.factor = None
        return super().bind(array, upstream)

    def _check(self, array: SensorArray) -> None:
        if array.sfreq < _SLOWEST_RATE:
            raise InputError(
                f"The artefacts step needs at least {_SLOWEST_RATE:g} samples a second to see a "
                f"heartbeat or a blink, but the stream has {array.sfreq:g}."
            )
        meg = len(array.of_kind("mag", "grad"))
        if not meg and ("heart" in self.kinds or not len(array.of_kind("eeg"))):
            raise InputError(
                "The artefacts step removes heartbeats from MEG, and blinks from MEG and EEG, but "
                'this stream has no MEG. For EEG with an EOG lead, use kinds = ["blink"].'
            )
        for kind in self.kinds:
            if not (resolves_body(array) or len(array.of_kind(LEADS[kind]))):
                raise InputError(
                    f"To tell {_NOUNS[kind]} from brain signals, the artefacts step needs "
                    f"{FEWEST_CHANNELS} MEG channels with positions or an {LEADS[kind].upper()} lead. "
                    f'Add [sensors] geometry or a lead, or take "{kind}" out of its kinds.'
                )

    def describe(self) -> str:
        return f"artefacts: {' and '.join(_NOUNS[kind] for kind in self.kinds)}, learnt live"

    def rebuild(self, upstream: Operator) -> None:
        if self._update:
            self._update.result()
        self._update, self._effective = None, NEVER
        self._learner.follow(upstream)
        self._adopt(self._learner.factor())
        self._runs = [[], []]  # these samples were cleaned for other bad channels

    def learn(self, data: Matrix) -> None:
        self._recent = self._runs[-1]
        self._recent.append(data)

    def restart(self) -> None:
        super().restart()
        self._break()

    def _break(self) -> None:
        if self._runs[-1] or len(self._runs) == 1:
            self._runs.append([])

    def advance(self, sample: int) -> int:
        if self._update and sample >= self._effective:
            self._adopt(self._update.result())
            self._update, self._effective = None, NEVER
        if sample >= self._due:
            if any(self._runs) and not self._update:
                self._update = self._thread.submit(self._learner.study, self._runs)
                self._runs, self._effective = [[]], sample + self._lag
            self._due = (sample // self._hop + 1) * self._hop
        return min(self._due, self._effective)

    def _adopt(self, factor: Factor | None) -> None:
        if not (factor or self.factor):
            return
        with self.gliding(self._fade):
            if self.offset_free or not self._recent:
                self.factor = factor
            else:
                # New weights mix the sensors' offsets differently. A constant makes up for that.
                level = np.hstack(self._recent)[:, -self._fade :].mean(axis=1, keepdims=True)
                before = self.apply(level)
                self.factor, self._shift = factor, None
                self._shift = before - self.apply(level)
        for kind, finding in self._learner.findings.items():
            self._tell(kind, finding)

    def _tell(self, kind: str, finding: Finding) -> None:
        """Announce a kind when it is first removed, and when it takes more patterns than before."""
        count = finding.patterns.shape[1]
        if count > self._told.get(kind, 0):
            self._told[kind] = count
            eeg = int(finding.patterns[self.array.of_kind("eeg")].any(axis=0).sum())
            parts = [(count - eeg, "MEG"), (eeg, "EEG")]
            what = " and ".join(f"{n} {name} pattern{'s' * (n > 1)}" for n, name in parts if n)
            pace = f" at {finding.per_minute:.0f} a minute" if kind == "heart" else ""
            text = (
                f"{kind}: removing {what}, learnt from {finding.count} {_NOUNS[kind]}{pace} "
                f"seen in {finding.lead or 'the MEG'}"
            )
            self.notices.append(Event(0, "artefacts", text))

    def apply(self, data: Matrix) -> Matrix:
        out = super().apply(data)
        return out if self._shift is None else out + self._shift

    def transform(self, data: Matrix) -> Matrix:
        if not self._recent or data is not self._recent[-1]:  # they were withheld from learning
            self._break()
        self._last = data  # glide even without drift, since an update may fall on a heartbeat
        return super().transform(data)


class ArtefactsSettings(StepSettings):
    step: Literal["artefacts"] = "artefacts"
    """This step removes [heartbeats and blinks](docs/artefacts.md)."""
    kinds: Annotated[list[Literal["heart", "blink"]], Field(min_length=1)] = ["heart", "blink"]
    """What to learn from the stream and remove: `"heart"`, `"blink"` or both."""

    def build(self, origin: Point | None) -> Step:
        return Artefacts(**self.arguments)
