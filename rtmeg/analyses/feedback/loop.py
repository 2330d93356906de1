"""The feedback analysis: features at a common hop, and a protocol on the first of them."""

from collections.abc import Callable, Iterable
from math import ceil, isfinite, nan

import numpy as np

from rtmeg.analyses.custom.guard import Guard
from rtmeg.analyses.feedback import protocol as protocols
from rtmeg.analyses.feedback.changes import (
    BAND,
    CHANGES,
    parse_band,
    parse_threshold,
)
from rtmeg.analyses.feedback.features import Feature
from rtmeg.analyses.feedback.protocol import Protocol
from rtmeg.analyses.feedback.watch import FLAT, MUSCLE, Watch
from rtmeg.errors import InputError
from rtmeg.limits import check_window
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.stream.analysis import WindowedAnalysis
from rtmeg.stream.block import OPERATOR, Block, Event, Flag, Result, flag_words
from rtmeg.types import Json, Matrix

_CHECKPOINT_SECONDS = 1.0


class Feedback(WindowedAnalysis):
    """`features` are by column; the one called "value" is fed back, and its flags withhold it.

    Another feature that is not to be trusted is NaN. The operator's "band" and "threshold" events
    take effect at their sample; `for_band` makes the first feature anew for another band.
    """

    for_band: Callable[[tuple[float, float]], Feature] | None = None

    def __init__(
        self,
        array: SensorArray,
        features: dict[str, Feature],
        hop: float,
        protocol: Protocol | None = None,
        max_age: float = 0.25,
        operator: Operator | None = None,
    ) -> None:
        window = max(feature.window for feature in features.values())
        watches = [feature.watch for feature in features.values() if feature.watch]
        step, needed = array.samples(hop), max((w.window for w in watches), default=0)
        window += step * max(0, ceil((needed - window) / step))  # values stay at the same samples
        super().__init__(array, window, step, np.arange(len(array)), operator)
        self.features, self.protocol, self.max_age = features, protocol, max_age
        if protocol:
            protocol.check_baseline(window / array.sfreq, self.hop / array.sfreq)
        self.columns = (*features, *(protocols.COLUMNS if protocol else ()))
        self._helpers = list({id(h): h for f in features.values() for h in f.helpers}.values())
        self._adopt(features["value"])
        self._shortest, self._filling = window, 0  # the index from which a longer window is full
        self._changed = -1  # the sample of the latest change
        # A percentile follows the feature to a new level; other thresholds stay behind.
        self._harmless = Flag.SHIFTED.value if protocol and protocol.rule == "percentile" else 0
        self._guard, self._saved = Guard("feedback"), -1

    def _adopt(self, first: Feature) -> None:
        self.features["value"], self.delay, self.frequency = first, first.delay, first.frequency
        self.memory = self.window + self.array.samples(2 * _CHECKPOINT_SECONDS)
        watches = [feature.watch for feature in self.features.values() if feature.watch]
        self._keepers: list[WindowedAnalysis | Watch] = [*self._helpers, *watches]
        about: Json = {"units": {name: feature.unit for name, feature in self.features.items()}}
        about |= {"band": list(first.band)} if first.band else {}
        self._about = {key: value for key, value in about.items() if key not in self.features}

    def describe(self) -> str:
        parts = [
            f"{self.array.sfreq / self.hop:.3g} values a second, {1e3 * self.delay:.0f} ms behind"
        ]
        if (watch := self.features["value"].watch) and watch.blind:
            parts.append("muscle cannot be seen with this low-pass, band and sampling rate")
        return "feedback: " + ", ".join(
            parts + ([self.protocol.describe()] if self.protocol else [])
        )

    @property
    def active(self) -> bool:
        return all(helper.active for helper in self.features["value"].helpers)

    def process(self, block: Block, skip_before: int = 0) -> list[Result]:
        results: list[Result] = []
        done = self._changed  # a restarted stage sees some changes again
        changes = [e for e in block.events if e.source == OPERATOR and e.kind in CHANGES]
        for event in sorted(changes, key=lambda event: event.sample):
            if event.sample > done:
                at = max(event.sample, block.start)
                if at > block.start:
                    results += super().process(block.cut(block.start, at), skip_before)
                block = block.cut(at, block.stop)
                results += self._obey(event, at)
        return results + super().process(block, skip_before)

    def _obey(self, event: Event, sample: int) -> list[Result]:
        """The supervisor checks a change, but a replay may have another config."""
        try:
            if event.kind == BAND:
                if self._retune(parse_band(event.value), sample) and self.protocol:
                    self.protocol.start_over(sample / self.array.sfreq)
            elif self.protocol:
                self.protocol.hold(parse_threshold(event.value))
            else:
                raise InputError("There is no protocol.")
        except (InputError, ValueError) as error:
            message = f'The {event.kind} of the feedback was not set to "{event.value}". {error}'
            return [Result.of_event(Event(sample, "warning", message, source="feedback"))]
        self._changed, self._saved = event.sample, -1
        self._save(sample)
        return []

    def _retune(self, band: tuple[float, float], sample: int) -> bool:
        """False if that is the band already."""
        if self.for_band is None:
            raise InputError("The feature has no band.")
        if band == self.features["value"].band:
            return False
        first, kept = self.for_band(band), self.newest
        needed = max(first.window, first.watch.window if first.watch else 0)
        window = self._shortest + self.hop * max(0, ceil((needed - self._shortest) / self.hop))
        check_window(len(self.picks), window, "Feedback")
        if kept.shape[1] == self.window or sample < self._filling:
            self._filling = sample + window - kept.shape[1]
        self.window, self._filled = window, min(window, kept.shape[1])
        self._buffer = np.zeros((len(kept), 2 * window + 64), order="F")
        self._buffer[:, : self._filled] = kept[:, kept.shape[1] - self._filled :]
        self._adopt(first)
        return True

    def restart(self) -> None:
        self._filling = 0

    def observe(self, block: Block) -> list[Result]:
        events = []
        for helper in self._helpers:
            for result in helper.process(block, self.skip_before):
                events += [result] if result.topic == "event" else []
                for feature in self.features.values():
                    if helper in feature.helpers:
                        feature.hear(result)
        return events

    def analyse(self, window: Matrix, sample: int, flags: int) -> list[Result]:
        values: Json = {}
        reason, stream_flags, bads = "", flags, self.operator.bads
        for name, feature in self.features.items():
            with np.errstate(all="ignore"):
                found = self._guard.call(sample, feature, window, sample, bads)
                active = all(helper.active for helper in feature.helpers)
                watch = feature.watch if active else None
                why = watch(window, sample, bads, stream_flags) if watch else ""
            value, own = found or (nan, 0)
            if name == "value":
                reason = "" if why == FLAT and own & Flag.ARTEFACT else why
                own = (own | Flag.ARTEFACT.value * bool(why)) & ~self._harmless
                flags |= own or Flag.FAILED.value * (not isfinite(value))
            elif own or why or not active:
                value = nan
            values[name] = value
        if sample < self._filling - 1:  # nothing was lost
            flags = flags & ~Flag.GAP.value | Flag.WARMUP.value
        results = [Result("feedback", sample, values, flags), *self._guard.take_events()]
        if self.protocol:
            before = self.protocol.block
            values |= self.protocol(sample / self.array.sfreq, nan if flags else values["value"])
            if (block := self.protocol.block) != before:
                results.append(Result.of_event(Event(sample, "block", block, 0, "feedback")))
        values |= {"withheld": reason, **self._about}
        self.stamp(results[0], 0.0)
        self._save(sample)
        return results

    def stamp(self, result: Result, age: float) -> None:
        if result.topic != "feedback":
            return
        values = result.values
        result.flags |= Flag.STALE.value * (age > self.max_age)
        if self.protocol and result.flags:
            values.update(level=nan, reward=nan)
        unset = values.get("block") == "training" and not isfinite(values["level"])
        words = flag_words(result.flags) or "no baseline" * unset
        for reason in MUSCLE, FLAT:  # kinds of artefact, which share its flag
            if reason in values.get("withheld", ""):
                words = words.replace(flag_words(Flag.ARTEFACT), reason)
        values.update(withheld=words, age=age)

    def _save(self, sample: int) -> None:
        second = sample // self.array.samples(_CHECKPOINT_SECONDS)
        if second != self._saved:
            parts = [keeper.checkpoint for keeper in self._keepers]
            self.checkpoint = _joined(parts + ([self.protocol.save()] if self.protocol else []))
            self.checkpoint["changed"] = np.array([self._changed, self._filling])
            self.checkpoint[BAND] = np.array(self.features["value"].band or ())
        self._saved = second

    def restore(self, checkpoint: dict[str, Matrix]) -> None:
        self.checkpoint = checkpoint
        if band := checkpoint.get(BAND, np.zeros(0)).tolist():
            self._retune((band[0], band[1]), 0)
        self._changed, self._filling = map(int, checkpoint.get("changed", (-1, 0)))
        loaders = [keeper.restore for keeper in self._keepers]
        _hand_out(checkpoint, loaders + ([self.protocol.load] if self.protocol else []))

    def lasting(self) -> dict[str, Matrix]:
        """The helpers' baselines. The operator's changes come again as events."""
        return _joined(helper.lasting() for helper in self._helpers)

    def inherit(self, lasting: dict[str, Matrix]) -> None:
        _hand_out(lasting, [helper.inherit for helper in self._helpers])


def _joined(parts: Iterable[dict[str, Matrix]]) -> dict[str, Matrix]:
    return {f"{n} {key}": value for n, part in enumerate(parts) for key, value in part.items()}


def _hand_out(joined: dict[str, Matrix], takers: list[Callable[[dict[str, Matrix]], None]]) -> None:
    for n, take in enumerate(takers):
        if part := {k.partition(" ")[2]: v for k, v in joined.items() if k.startswith(f"{n} ")}:
            take(part)
