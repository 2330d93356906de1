"""One run within a longer stream, as the supervisor keeps it: from Record until its folder closes."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from math import inf

from rtmeg.analyses.phase import DISARM
from rtmeg.folder import before, naming
from rtmeg.folder.run_folder import RunFolder
from rtmeg.runtime import latency
from rtmeg.runtime.day.desk import Label
from rtmeg.runtime.day.past import Past, end_of
from rtmeg.runtime.journal import Journal, Totals, typical
from rtmeg.runtime.plan import Plan
from rtmeg.runtime.protocol import ACQUISITION, CLEAN, DISPLAY, RECORDERS, Run
from rtmeg.runtime.stage import Stage
from rtmeg.stream.block import OPERATOR, Event, Result
from rtmeg.stream.shift import shifted_results


class Take:
    """`run` is what the stages are told of it. It begins at `wanted`, or after the run before it."""

    def __init__(self, number: int, label: Label, wanted: int, stages: dict[str, Stage]) -> None:
        self.run = Run(number, str(label.folder), empty_room=label.form.empty_room)
        self.label, self.wanted, self.journal = label, wanted, Journal()
        self.ended_at = inf  # when its end became known, on the monotonic clock
        self.settled = False  # whether every stage has passed its end, or will never
        self._stages = stages
        self._held: list[Result] = []
        self._unfinished: list[str] = []
        self._before = {name: (s.status(), s.latencies.copy()) for name, s in stages.items()}
        self._shieldings = stages[CLEAN].shieldings.copy()

    def open(self, start: int, plan: Plan, past: Past) -> None:
        """Make the folder, and give it what has happened since `start` and what stood by then."""
        assert plan.source and plan.config
        array, label, now = plan.source.array, self.label, self._stages[ACQUISITION].sample
        first = max(0, start - plan.source.capacity // 2)
        began = datetime.now(UTC) - timedelta(seconds=max(0, now - start) / array.sfreq)
        facts = plan.facts(self._stages) | {"part": label.part, "stream_start": start}
        facts["started"] = began.isoformat(timespec="seconds")
        facts |= naming.facts(label.form, label.home.name, label.folder, plan.room)
        config = plan.config.model_copy(update={"day": label.form})
        array = replace(array, annotations=(), first_sample=0)
        self.journal.folder = folder = RunFolder(label.folder, array, config, facts)
        folder.cleaned = plan.cleaned or array
        standing = past.standing(start)
        if plan.stimulates:
            standing.append(Event(start, DISARM, source=OPERATOR))
        self.run = replace(
            self.run,
            start=start,
            first=first,
            room=str(plan.room) if plan.room else None,
            changes=[event for event in standing if event.source == OPERATOR],
        )
        for name, stage in self._stages.items():
            standing += [Event(start, "fault", alarm, 0, name) for alarm in stage.alarms()]
        self.add([*map(Result.of_event, standing), *past.recent()])
        try:
            past.lead_in(first, start).write(label.folder / before.BEFORE)
        except OSError as error:
            self._cannot_keep(error)
        if (state := past.state_at(first)) is not None:
            self.keep(before.state_name(CLEAN), state.tobytes())

    def add(self, results: Iterable[Result]) -> None:
        """Those that may lie beyond its end wait until that is known."""
        run = self.run
        if run.start is None:
            return
        for result in results:
            if run.end is None and run.stop is not None and end_of(result) >= run.stop:
                self._held.append(result)
            elif run.end is None or result.sample < run.end:
                for moved in shifted_results([self._clipped(result)], -run.start):
                    self.journal.add(moved)

    def _clipped(self, result: Result) -> Result:
        if self.run.end is None or result.values.get("kind") not in ("gap", "loss"):
            return result
        length = min(result.values.get("length", 0), self.run.end - result.sample)
        return replace(result, values=result.values | {"length": length})

    def end_at(self, end: int, now: float) -> None:
        self.run, self.ended_at = replace(self.run, end=end), now
        held, self._held = self._held, []
        # An alarm that comes while no samples do stands at the index after the last one.
        last = max(self.run.start or 0, end - 1)
        self.add(
            replace(r, sample=last) if r.sample == end and r.values.get("kind") == "fault" else r
            for r in held
        )

    def keep(self, name: str, content: bytes) -> None:
        """Save what a stage has sent: the covariance, its state, or more checks."""
        folder = self.label.folder / ("" if name == naming.COVARIANCE else before.BEFORE)
        try:
            with (folder / name).open("ab" if name == before.CHECKS else "wb") as file:
                file.write(content)
        except OSError as error:
            self._cannot_keep(error)

    def _cannot_keep(self, error: OSError) -> None:
        self.warn(f"What a replay needs from before the run was not all saved: {error.strerror}.")

    def warn(self, message: str) -> None:
        self.journal.add(Result.of_event(Event(0, "warning", message, 0, "day")))

    def awaited(self) -> list[Stage]:
        """The stages that have yet to pass its end."""
        return [stage for stage in self._stages.values() if not self._passed(stage)]

    def _passed(self, stage: Stage) -> bool:
        run, reached = self.run, stage.progress.run
        if stage.name in (ACQUISITION, DISPLAY) or reached > run.number:
            return True
        if stage.name in (CLEAN, *RECORDERS):
            return reached == run.number
        if stage.state == "done" or (run.end is not None and not self.samples):
            return True
        return run.end is not None and reached == run.number and stage.sample >= run.end

    def settle(self) -> None:
        self.settled = True
        for name in self._stages.keys() & RECORDERS:
            if self._stages[name].report.incomplete:
                self._unfinished += self._stages[name].own_alarms()
        for stage in self.awaited():
            self._unfinished += stage.alarms() or [f"{stage.name} did not finish."]

    def problems(self) -> list[str]:
        found = [*filter(None, [self.journal.problem]), *self._unfinished]
        if self.journal.unrecorded:
            found.append(f"{self.journal.unrecorded} samples are missing from the recording.")
        return found

    @property
    def samples(self) -> int:
        run = self.run
        end = self._stages[ACQUISITION].sample if run.end is None else run.end
        return max(0, end - (self.wanted if run.start is None else run.start))

    def totals(self) -> Totals:
        """Of this run alone."""
        totals = replace(self.journal.totals(self._stages), samples=self.samples)
        totals.shielding = typical(self._stages[CLEAN].shieldings - self._shieldings)
        for name, status in totals.stages.items():
            earlier, bins = self._before.get(name, (status, Counter[int]()))
            status.state = "done" if self._passed(self._stages[name]) else status.state
            status.sample = min(self.samples, max(0, status.sample - (self.run.start or 0)))
            status.skipped -= earlier.skipped
            status.restarts -= earlier.restarts
            totals.latencies[name] = latency.summary(self._stages[name].latencies - bins)
        return totals

    def close(self) -> list[str]:
        """Returns the warnings."""
        if not self.samples:
            self.warn("The run ended before a sample came, so it has no recording.")
        return self.journal.close(bool(self.problems()), self.totals())
