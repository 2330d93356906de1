"""The phase analysis: an estimate at every hop, and a pulse when all is well and the time has come."""

from cmath import phase as angle
from collections import deque
from math import inf, nan, radians, tau

import numpy as np

from rtmeg.analyses.feedback.signals import Channels
from rtmeg.analyses.feedback.watch import FLAT, MUSCLE, Watch
from rtmeg.analyses.phase import ARM, DISARM, PhaseSettings
from rtmeg.analyses.phase.pulses import Hits, Schedule, whole_samples
from rtmeg.analyses.phase.rhythm import Estimate, Rhythm
from rtmeg.analyses.phase.source import Moment, Sum
from rtmeg.analyses.phase.trace import Outliers, Trace
from rtmeg.analyses.phase.wiener import Wiener
from rtmeg.limits import check_window
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.stream.analysis import WindowedAnalysis
from rtmeg.stream.block import OPERATOR, Block, Event, Flag, Result
from rtmeg.types import Matrix, Vector

_CHECKPOINT_SECONDS, _PATIENCE_SECONDS = 1.0, 30.0
_LASTING = 0.8  # the share of `strength` that the last seconds must reach on average
_ARTEFACT, _WARMUP = Flag.ARTEFACT.value, Flag.WARMUP.value
_UNKNOWN = Estimate(complex(nan, nan), complex(nan, nan), nan, nan, nan, nan)


class Phase(WindowedAnalysis):
    """Takes the stream a hop at a time. A `pulse` event comes out before the sample that it names."""

    columns = ("phase", "amplitude", "uncertainty")

    def __init__(
        self,
        array: SensorArray,
        settings: PhaseSettings,
        source: Sum | Moment,
        sections: Matrix,
        operator: Operator | None = None,
    ) -> None:
        hop = max(1, int(settings.hop * array.sfreq + 1e-9))
        super().__init__(array, hop, hop, np.arange(len(array)), operator)
        self.settings, self._source = settings, source
        self._sensor = source if isinstance(source, Moment) else None
        self.armed = bool(settings.targets) and settings.armed is not False
        self._schedule = Schedule(settings, array.sfreq, hop)
        self._wiener = wiener = Wiener(settings.band, array.sfreq, sections, self._schedule.ahead)
        self._rhythm = Rhythm(wiener, source.count, settings.orientation)
        self.hits = Hits(settings, wiener)
        # The watch is shown the followed signal alone, as the first and only row of a window.
        self._watch = Watch([Channels(array, np.arange(1))], wiener.window, [settings.band])
        self._span = max(wiener.window, self._watch.window + hop)
        self._length = max(wiener.segment + 1, self.hits.memory, self._span) + 2 * hop
        check_window(3 * source.count, self._length, "[phase] band")
        self._trace = Trace(source.count, self._length)
        self._outliers = Outliers(wiener.window, settings.reject)
        self.memory = self._length + array.samples(2 * _CHECKPOINT_SECONDS)
        self.delay, self.frequency = 0.0, wiener.centre
        self._begins = self._saved = self._idle = 0
        self._heard: int | None = None  # the index up to which no command can have been missed
        self._blanks: deque[range] = deque()
        self._bridged = -self._length  # the index after the last sample that was blanked
        self._tense = False  # muscle that is too faint to spoil an estimate still stops pulses
        self._latest = 0, 0j  # the last sample that was not blanked, and its estimate
        if settings.baseline:
            start, self._begins = (round(s * array.sfreq) for s in settings.baseline)
            self._learn_between(start, self._begins)
        if settings.echo:
            array.find([settings.echo], "[phase] echo")

    def describe(self) -> str:
        s = self.settings
        words = (
            f"phase: {s.band[0]:g} to {s.band[1]:g} Hz, {self.array.sfreq / self.hop:.3g} a second"
        )
        if not s.targets:
            return words + ", no pulses"
        targets = ", ".join(label + "°" * label[-1].isdigit() for label in s.labels)
        return f"{words}, pulses at {targets}, starting {'armed' if self.armed else 'disarmed'}"

    def restart(self) -> None:
        self._trace.restart()

    def _learn_between(self, start: int, stop: int) -> None:
        start = (start + stop) // 2 if self._sensor else start
        self._rhythm.learn_between(start, inf if self.settings.adapt else stop)

    def catch_up(self) -> None:
        if (self.position or 0) > self._schedule.last:  # or else a pulse is waiting for its time
            self._rhythm.prepare()

    def observe(self, block: Block) -> list[Result]:
        results = self._sensor.process(block) if self._sensor else []
        gaps = [event.sample for event in block.events if event.kind == "gap"]
        if self.armed and self._heard is not None and min([block.start, *gaps]) > self._heard:
            self.armed, self._saved = False, 0
            advice = "Pulses are disarmed, since a command may have been lost. Arm them again."
            results.append(Result.of_event(Event(block.start, "warning", advice, 0, "phase")))
        self._heard = max(block.stop, self._heard or 0)
        for event in block.events:
            if event.kind == "trigger":
                self.hits.hear(event)
            elif event.marks_bad:
                self._trace.mark(_ARTEFACT, event.sample + event.length)
            elif event.source == OPERATOR and event.kind in (ARM, DISARM):
                self.armed, self._saved = event.kind == ARM and bool(self.settings.targets), 0
            elif event.source == OPERATOR and event.kind == "baseline":
                self._learn_between(event.sample, event.sample + event.length)
        if block.stop >= self._saved:
            self._save(block.stop)
        return results

    def analyse(self, window: Matrix, sample: int, flags: int) -> list[Result]:
        trace, rhythm = self._trace, self._rhythm
        blanked, oriented = self._take(window, sample, flags), rhythm.oriented
        signal = rhythm.direction @ trace.last(self._span)
        estimate, flags = _UNKNOWN, trace.flags(self._span)
        if len(signal) == self._span:
            flags |= _ARTEFACT * self._outliers(self._wiener.bins(signal), sample, not flags)
            # A bridge is as smooth as a dead sensor, and says nothing of the usual noise.
            bridged = sample - self._bridged < self._watch.window + self.hop
            self._watch.flat = not bridged
            why = self._watch(signal[None], sample, (), flags or bridged)
            flags |= _ARTEFACT * (why == FLAT)
            self._tense = why == MUSCLE
            estimate = rhythm.estimate(signal, 0.0 if flags else self.hop / self._wiener.window)
        if flags & ~trace.flags(self._span):
            trace.spoiled = sample
        if not blanked and len(signal) == self._span:
            self._latest = sample, estimate.now
        sound = trace.sound()
        rhythm.check(rhythm.direction @ sound, sample, estimate.now)
        flags |= _ARTEFACT * blanked | _WARMUP * (not (rhythm.known and oriented))
        results = self._results(estimate, sample, flags) if sample >= self._begins else []
        rhythm.learn(sound, sample)
        if rhythm.oriented and not oriented:
            note = ", ".join(f"{part:.3f}" for part in rhythm.direction)
            results.append(Result.of_event(Event(sample, "orientation", note, 0, "phase")))
        while self.hits.ripe(sample):
            signal = rhythm.direction @ trace.last(self._length)
            n = min(len(signal), self.hits.memory)
            doubt = trace.flags(n) | _ARTEFACT * (trace.spoiled > sample - n)
            results += self.hits.judge(signal, sample, doubt)
        return results

    def _take(self, window: Matrix, sample: int, flags: int) -> bool:
        """Add a hop to the trace, and say whether it ends in a stimulus's artefact."""
        with np.errstate(invalid="ignore"):
            signals, trusted = self._source.read(window, self.operator.bads)
        if not np.isfinite(signals).all():
            signals, trusted = np.zeros(signals.shape), False
        self._trace.append(signals, sample + 1)
        self._trace.mark(flags & ~Flag.GAP.value | _ARTEFACT * (not trusted), sample)
        while self._blanks and self._blanks[0].stop <= sample + 1 - signals.shape[1]:
            self._blanks.popleft()
        for blank in self._blanks:
            self._bridge(
                max(blank.start, sample + 1 - signals.shape[1]), min(blank.stop, sample + 1)
            )
        return any(sample in blank for blank in self._blanks)

    def _bridge(self, start: int, stop: int) -> None:
        """Replace these samples of the trace by the rhythm, carried on from before them."""
        recent = self._trace.last(self._trace.stop - start + 1)
        if start < stop and recent.shape[1] == self._trace.stop - start + 1:
            (then, estimate), self._bridged = self._latest, stop
            speed = tau * self._rhythm.design.frequency / self.array.sfreq
            turns = np.exp(1j * speed * (np.arange(start - 1, stop) - then))
            wave: Vector = (estimate * self._wiener.cleaning * turns).real
            change = np.outer(self._rhythm.direction, wave[1:] - wave[0])
            recent[:, 1 : stop - start + 1] = recent[:, :1] + change

    def _results(self, estimate: Estimate, sample: int, flags: int) -> list[Result]:
        s, schedule = self.settings, self._schedule
        values = {"phase": angle(estimate.now), "amplitude": abs(estimate.now)}
        values |= {"uncertainty": estimate.uncertainty, "strength": estimate.strength}
        results = [Result("phase", sample, values | {"armed": int(self.armed)}, flags)]
        strong = min(estimate.strength, estimate.lasting / _LASTING) >= s.strength
        sure, aim = estimate.uncertainty_ahead <= radians(s.uncertainty), schedule.aim
        ready = self.armed and not (flags or self._tense) and strong and sure
        frequency = self._rhythm.design.frequency
        if ready and (pulse := schedule.decide(sample, estimate.ahead, frequency)):
            self.hits.expect(pulse, aim)
            stop = pulse.sample + whole_samples(s.blank, self.array.sfreq)
            self._blanks.append(range(pulse.sample, stop))
            self._idle = 0
            self._save(sample + 1)
            return [Result.of_event(pulse), *results]
        before, self._idle = self._idle, self._idle + self.hop * self.armed
        patience = _PATIENCE_SECONDS + s.interval
        if before < patience * self.array.sfreq <= self._idle:
            advice = (
                f"No pulse has been due for {patience:.0f} s. Look at strength, uncertainty and "
                "flags in the phase results, and check [phase] band and its channels or position."
            )
            results.append(Result.of_event(Event(sample, "warning", advice, 0, "phase")))
        return results

    def _save(self, stop: int) -> None:
        self._saved = stop + self.array.samples(_CHECKPOINT_SECONDS)
        counts = self.armed, self._heard, self._schedule.count, self._schedule.last
        parts = {
            "own": {"counts": np.array(counts, dtype=float), "outliers": self._outliers.state},
            "rhythm": self._rhythm.save(),
            "watch": self._watch.checkpoint,
            "sensor": self._sensor.checkpoint if self._sensor else {},
        }
        self.checkpoint = {f"{n} {k}": v for n, part in parts.items() for k, v in part.items()}

    def restore(self, checkpoint: dict[str, Matrix]) -> None:
        def part(name: str) -> dict[str, Matrix]:
            return {k.split(" ", 1)[1]: v for k, v in checkpoint.items() if k.startswith(name)}

        self.checkpoint = checkpoint
        armed, self._heard, count, last = map(int, checkpoint["own counts"])
        self.armed, self._outliers.state = bool(armed), checkpoint["own outliers"]
        self._schedule.load(count, last)
        self._rhythm.load(part("rhythm"))
        self._watch.restore(part("watch"))
        if self._sensor and part("sensor"):
            self._sensor.restore(part("sensor"))
