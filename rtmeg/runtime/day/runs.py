"""The supervisor's side of `--preview`: begins runs, ends them, and closes their folders."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import isfinite

from rtmeg import clock
from rtmeg.analyses.phase import PULSE
from rtmeg.config.model import Config
from rtmeg.errors import InputError
from rtmeg.folder import before, naming
from rtmeg.folder.run_folder import ACQUIRED
from rtmeg.limits import MAX_LATE_SECONDS
from rtmeg.runtime.commands import FORM
from rtmeg.runtime.day.desk import Label
from rtmeg.runtime.day.past import Past
from rtmeg.runtime.day.take import Take
from rtmeg.runtime.journal import Totals
from rtmeg.runtime.plan import Plan
from rtmeg.runtime.protocol import ACQUISITION, CLEAN, RECORDER, Keepsake, Run
from rtmeg.runtime.stage import Stage
from rtmeg.stream.block import Result
from rtmeg.transport.messages import Command, DayStatus
from rtmeg.transport.payloads import pack_arrays, unpack_arrays

# Seconds after a run's end for which a stage may be late with its last results.
_PATIENCE = 30.0
# A run takes in no sample that came this many seconds after it was told to end.
_OVERRUN = 1.0
# The file that each use of an empty room needs, and what to say if it is not there.
_NEEDS = {
    "noise_cov": (
        naming.COVARIANCE,
        "This empty room gave no noise covariance, which takes five unflagged samples for each "
        "channel, and channel names in Latin letters. Record a longer one.",
    ),
    "extended": (
        ACQUIRED,
        "This empty room's recording is on another host, so cleaning does not remove its patterns. "
        "Run the recorder here, or give it the same --out on a shared disk.",
    ),
}


class Runs:
    """Exists once the stream is going. `say` tells the operator, and `alarm` raises a fault."""

    def __init__(
        self,
        plan: Plan,
        stages: dict[str, Stage],
        say: Callable[[str | Totals], None],
        alarm: Callable[[str, str], None],
    ) -> None:
        assert plan.desk and plan.source
        self._plan, self._desk, self._stages = plan, plan.desk, stages
        self._say, self._alarm = say, alarm
        self._array, self._capacity = plan.source.array, plan.source.capacity
        self._past = Past(self._array, self._capacity)
        self._takes: list[Take] = []  # whose folders are not closed yet, in order
        self._count = self._free_from = 0
        self._unstopped: Label | None = None  # outlasts its folder if the stream ends first
        self._fallback: Config | None = None  # while cleaning takes up a new empty room
        self._next_name = naming.next_name(self._desk.root, self._desk.form)
        self.problems: list[str] = []
        if label := self._desk.interrupted:
            self._desk.interrupted = None
            self._add(replace(label, part=label.part + 1), 0)

    @property
    def _now(self) -> int:
        return self._stages[ACQUISITION].sample

    @property
    def current(self) -> Take | None:
        """The run that is being recorded."""
        run = self._takes[-1].run if self._takes else None
        return self._takes[-1] if run and run.stop is None else None

    def directive(self) -> list[Run]:
        return [take.run for take in self._takes]

    def obey(self, command: Command) -> None:
        """Raises `InputError` if the command is refused, and nothing has then changed."""
        name, current = command.name, self.current
        if name in FORM:
            self._fill(name, command.value)
        elif name == "record" and current:
            raise InputError(f"{current.label.home.name} is being recorded already.")
        elif name == "end_run" and not current:
            raise InputError("No run is being recorded.")
        elif name == "end_run":
            self._stop()
        else:
            self._record(self._samples_back(command.value) if name == "record" else 0)

    def _fill(self, name: str, value: object) -> None:
        desk, current = self._desk, self.current
        form = desk.filled(name, value)
        if name == "notes" and current:
            current.label.form = current.label.form.model_copy(update={"notes": form.notes})
            if folder := current.journal.folder:
                folder.amend({"notes": form.notes})
        else:
            desk.form, self._next_name = form, naming.next_name(desk.root, form)

    def _samples_back(self, seconds: object) -> int:
        most = self._capacity // 3 / self._array.sfreq
        seconds = seconds or 0.0
        if not (isinstance(seconds, int | float) and isfinite(seconds) and 0 <= seconds <= most):
            raise InputError(
                f"A run can begin from 0 to {most:g} s in the past, not {seconds!r}. "
                "A longer [runtime] ring reaches further."
            )
        return round(seconds * self._array.sfreq)

    def _record(self, back: int) -> None:
        desk = self._desk
        self._plan.check_space(desk.root, self._stages)
        label = Label(desk.form, naming.claim(desk.root, desk.form))
        wanted = 0 if self.current else max(0, self._now - back)  # 0 is as early as is free
        self._stop()
        self._add(label, wanted)
        desk.form = desk.form.model_copy(update={"notes": "", "empty_room": False})
        self._next_name = naming.next_name(desk.root, desk.form)

    def _add(self, label: Label, wanted: int) -> None:
        self._count, self._unstopped = self._count + 1, label
        earliest = self._takes[-1].run.stop if self._takes else None
        self._takes.append(Take(self._count, label, max(wanted, earliest or 0), self._stages))

    def _stop(self) -> None:
        if take := self.current:
            self._unstopped = None
            anchor = self._stages[ACQUISITION].progress.anchor
            unheard = max(0.0, clock.unix() - anchor[1]) if anchor else 0.0
            latest = self._now + round((unheard + _OVERRUN) * self._array.sfreq)
            take.run = replace(take.run, stop=self._now, latest=latest)

    def hear(self, result: Result, number: int | None) -> None:
        """An analysis gives the `number` of the run that it works on; other stages give None."""
        if result.topic == "event" and result.values["kind"] == PULSE:
            number = None  # it reached the stimulator, so it belongs to whichever run holds it
        if number is None:
            self._past.add(result)
        for take in self._takes:
            if number in (None, take.run.number):
                take.add([result])

    def keep(self, sender: str, keepsake: Keepsake, content: bytes) -> None:
        names = {"checks": before.CHECKS, "covariance": naming.COVARIANCE}
        for take in self._takes:
            if take.run.number == keepsake.run:
                take.keep(names.get(keepsake.kind, before.state_name(sender)), content)

    def turn(self, now: float) -> None:
        """Move every run on as far as the stages' reports allow."""
        clean, recorder = self._stages[CLEAN], self._stages[RECORDER].progress
        self._past.add_state(clean.sample, clean.checkpoint)
        self._watch_renewal(clean)
        for take in list(self._takes):
            if take.run.start is None and not self._open(take):
                break
            if take.run.end is None and recorder.run == take.run.number:
                take.end_at(recorder.end, now)
                self._free_from = recorder.end
                if folder := take.journal.folder:  # the analyses have described this run by now
                    folder.amend({"chain": self._plan.facts(self._stages)["chain"]})
            take.journal.flush()
            if take.run.end is None:
                break
            working = [stage for stage in take.awaited() if not stage.over]
            if not take.settled and (not working or now > take.ended_at + _PATIENCE):
                take.settle()
                self._take_up_room(take)
            if take.settled and now > take.ended_at + MAX_LATE_SECONDS:  # for late markers
                self._close(take)
            elif take.run.empty_room and not take.settled:
                break  # the next run's settings depend on it

    def _open(self, take: Take) -> bool:
        start = max(take.wanted, self._free_from)
        try:
            take.open(start, self._plan, self._past)
        except InputError as error:
            self._takes.remove(take)
            self.problems.append(f"{take.label.home.name} was not recorded. {error}")
            self._alarm(f"NOT RECORDING: {error}", "disk")
            return False
        self._say(f"Recording {take.label.folder} from {start / self._array.sfreq:.2f} s.")
        return True

    def _take_up_room(self, take: Take) -> None:
        plan, clean = self._plan, self._stages[CLEAN]
        if not (take.run.empty_room and plan.config):
            return
        if (
            take.problems()
            or take.samples - take.journal.lost < naming.SHORTEST_ROOM * self._array.sfreq
        ):
            take.warn(
                f"This empty room is incomplete or shorter than {naming.SHORTEST_ROOM:g} s, so later "
                "runs do not use it. Record another."
            )
            return
        earlier = plan.config
        for use, (name, advice) in _NEEDS.items():
            if use in earlier.day.room_serves and not (take.label.folder / name).exists():
                take.warn(advice)
        plan.use_room(take.label.folder)
        if plan.config.clean != earlier.clean and not (
            clean.over or self._stages[ACQUISITION].over
        ):
            self._say("Cleaning starts afresh with the empty room's patterns.")
            self._fallback = self._fallback or earlier
            self._renew(clean)

    def _renew(self, clean: Stage) -> None:
        """The steps are others now, so only the tracker, which is the first, keeps its checkpoint."""
        tracked = self._plan.config and self._plan.config.tracker()
        kept = unpack_arrays(clean.checkpoint) if tracked and clean.checkpoint is not None else {}
        kept = {key: value for key, value in kept.items() if key.startswith("0.")}
        clean.checkpoint = pack_arrays(kept) if kept else None
        self._past.forget_states()
        self._past.add_state(0, clean.checkpoint)
        clean.renew()

    def _watch_renewal(self, clean: Stage) -> None:
        """A room that cleaning refuses must not cost the day its cleaning."""
        plan = self._plan
        if self._fallback and plan.config and clean.state == "failed":
            serves = [use for use in plan.config.day.room_serves if use != "extended"]
            day = plan.config.day.model_copy(update={"room_serves": serves})
            plan.config = plan.config.model_copy(update={"clean": self._fallback.clean, "day": day})
            for take in self._takes:
                if take.journal.folder and not take.settled:
                    with suppress(OSError):
                        take.journal.folder.reconfigure(clean=plan.config.clean)
            self._alarm("Cleaning cannot use the empty room, and goes on without it.", CLEAN)
            self._fallback = None
            clean.renew()
        elif clean.state == "ready":
            self._fallback = None

    def _close(self, take: Take) -> None:
        self._takes.remove(take)
        for text in take.close():
            self._say(f"Note: {text}")
        self.problems += [f"{take.label.home.name}: {problem}" for problem in take.problems()]
        self._say(take.totals())

    def wind_up(self, changed: bool) -> None:
        """The stream has ended. If the device has `changed`, a run goes on in its next part."""
        if changed:
            self._desk.interrupted = self._unstopped
        self.turn(time.monotonic())
        for take in list(self._takes):
            if take.run.start is None:
                self._takes.remove(take)
                with suppress(OSError):
                    take.label.folder.rmdir()
                continue
            if take.run.end is None:
                take.end_at(max(take.run.start, self._stages[RECORDER].sample), 0.0)
            if not take.settled:
                take.settle()
            self._close(take)

    def alarms(self) -> list[str]:
        return [take.journal.problem for take in self._takes if take.journal.problem]

    def status(self) -> DayStatus:
        form, room, sfreq = self._desk.form, self._plan.room, self._array.sfreq
        status = DayStatus(**form.model_dump(include=set(FORM)), name=self._next_name)
        status.room = str(room) if room else None
        if take := self.current:
            status.state, status.name = "recording", take.label.home.name
            status.start, status.seconds = take.run.start, take.samples / sfreq
            status.notes = take.label.form.notes
        else:
            status.state = "saving" if self._takes else "preview"
            status.reach = max(0, min(self._capacity // 3, self._now - self._free_from)) / sfreq
        return status
