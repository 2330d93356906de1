"""Starts the stages in order, keeps them alive, and drains them at the end."""

import time
from collections import deque
from collections.abc import Callable

from rtmeg import clock
from rtmeg.analyses.phase import DISARM
from rtmeg.config.model import Config
from rtmeg.errors import InputError
from rtmeg.runtime import protocol
from rtmeg.runtime.commands import DAY_COMMANDS, FORM, checked_command
from rtmeg.runtime.crew import Crew
from rtmeg.runtime.day.runs import Runs
from rtmeg.runtime.ending import Ending
from rtmeg.runtime.hub import Hub
from rtmeg.runtime.journal import Journal, Totals
from rtmeg.runtime.link import BEAT_SECONDS
from rtmeg.runtime.plan import Plan
from rtmeg.runtime.protocol import ACQUISITION, CLEAN, DISPLAY, Beat, Keepsake, Sender
from rtmeg.runtime.stage import Stage
from rtmeg.runtime.status import describe_run
from rtmeg.runtime.tasks import Output, Source
from rtmeg.stream.block import Event, Result
from rtmeg.stream.topics import Topic
from rtmeg.transport.messages import Command, Info, Reply, Status, header_of, parse
from rtmeg.transport.payloads import RUN, checked, decode_result, encode_result
from rtmeg.transport.wire import MalformedMessage, Message, encode

News = Config | Info | Status | Result | Totals | str  # text is a notice for the user
Listener = Callable[[News], None]
_TURN = 0.05


class Supervisor:
    """Runs one part of a run. `listener` gets its news as they come."""

    def __init__(
        self, plan: Plan, hub: Hub, listener: Listener, orders: deque[Command] | None = None
    ) -> None:
        self.plan, self.hub, self.listener = plan, hub, listener
        self.crew = Crew(plan, hub)
        self.stages = self.crew.stages
        self.ending = Ending(self.stages)
        self.journal = Journal()
        self.runs: Runs | None = None
        self.orders = deque[Command]() if orders is None else orders
        self.going = False
        self._source: Source | None = None
        self._topics: dict[str, tuple[str, Topic]] = {}
        self._alarms: list[str] = []
        if plan.folder is None and not plan.preview:
            self.journal.discard()

    def run(self) -> None:
        try:
            self.crew.staff()
            turned = status_due = time.monotonic()
            while not self.ending.reached(self.going):
                self.hub.wait(_TURN if self.going and not self.ending.begun else _TURN / 5)
                now = time.monotonic()
                if now - turned > 1.0:  # this process was suspended; the stages are not to blame
                    for stage in self.stages.values():
                        stage.heard = now
                turned = now
                self._receive(now)
                self._watch(now)
                self._start_when_ready()
                if self.runs:
                    self.runs.turn(now)
                runs = self.runs.directive() if self.runs else []
                self.crew.direct(self.going, self.ending.begun, runs)
                self.journal.flush()
                if now >= status_due:
                    self._publish_status()
                    status_due = now + BEAT_SECONDS
            self._publish_status()
        finally:
            self._wind_up()

    def _receive(self, now: float) -> None:
        for peer, host, request in self.hub.requests():
            try:
                with checked():
                    self._answer(peer, host, request, now)
            except MalformedMessage:
                self.hub.dropped += 1
        while self.orders:
            if refusal := self._command(self.orders.popleft()).error:
                self.listener(refusal)
        for message in self.hub.results():
            try:
                self._take(message)
            except MalformedMessage:
                self.hub.dropped += 1
        if self._source and not self.plan.source:
            config = self.plan.resolve(self._source)
            self._topics = config.topics()
            # Tables and retained results go through here; other arrays only to subscribers.
            self.hub.follow(t.name for _, t in self._topics.values() if t.table or t.retained)
            self.listener(config)
            self.crew.staff()

    def _answer(self, peer: bytes, host: str, request: Message, now: float) -> None:
        if request.topic == "command":
            reply = self._command(parse(Command, request.header))
            self.hub.reply(peer, "reply", header_of(reply) if reply.error else {})
            return
        sender = parse(Sender, request.header)
        stage = self.stages.get(sender.name)
        if request.topic == protocol.BEAT:
            beat = parse(Beat, request.header)
            told = stage.report.waiting if stage else None
            if stage and stage.hear(sender.token, beat, peer, host, now):
                self.crew.brief(stage, beat.sent)
                if beat.report.waiting and beat.report.waiting != told:
                    self.listener(beat.report.waiting)
            else:
                self.crew.dismiss(peer)
        elif not stage or sender.token != stage.token:
            return
        elif request.topic == protocol.CHECKPOINT:
            stage.checkpoint = request.data
        elif request.topic == protocol.KEEPSAKE and self.runs and request.data is not None:
            self.runs.keep(stage.name, parse(Keepsake, request.header), request.data.tobytes())
        elif request.topic == protocol.SOURCE:
            self._source = parse(Source, request.header)
        elif request.topic == protocol.OUTPUT:
            self.plan.cleaned = parse(Output, request.header).array
            self.crew.brief_all()  # some waited for this

    def _command(self, command: Command) -> Reply:
        acquisition, source = self.stages[ACQUISITION], self.plan.source
        if command.name == "stop":
            self.ending.asked = True
            return Reply()
        if command.name in DAY_COMMANDS:
            return self._command_runs(command)
        if not (source and acquisition.peer and acquisition.state == "ready"):
            return Reply("No samples are being acquired just now. Try again when they are.")
        try:
            command = checked_command(command, source.array, source.length, self.plan.config)
        except InputError as error:
            return Reply(str(error))
        self.hub.reply(acquisition.peer, protocol.COMMAND, header_of(command))
        return Reply()

    def _command_runs(self, command: Command) -> Reply:
        if not self.plan.preview:
            return Reply(f'{command.name} works only under "rtmeg run --preview".')
        if not self.runs or self.ending.begun:
            return Reply("The stream is starting or stopping. Try again when it is running.")
        try:
            self.runs.obey(command)
        except InputError as error:
            return Reply(str(error))
        # After a run pulses would go unlogged, and the window must hear that a new one is disarmed.
        if command.name not in FORM and self.plan.stimulates:
            self._command(Command(DISARM))
        self.runs.turn(time.monotonic())
        self._publish_status()
        return Reply()

    def _take(self, message: Message) -> None:
        if message.topic == protocol.DONE:
            sender = parse(Sender, message.header)
            if stage := self.stages.get(sender.name):
                stage.hear_done(sender.token)
            return
        shown, run = message.topic != protocol.PAST, message.header.get(RUN)
        if not shown:
            message.topic = str(message.header.pop(protocol.PAST, ""))
        result = decode_result(message)
        if result.topic in self._topics:
            name, topic = self._topics[result.topic]
            self.stages[name].hear_result(result.sample, run)
            if topic.retained and shown:
                self.hub.retain(encode(message.topic, message.header, message.data))
        if self.runs:
            self.runs.hear(result, run)
        if self.journal.folder and self.plan.cleaned:
            self.journal.folder.cleaned = self.plan.cleaned
        if shown and self.journal.add(result):
            self.listener(result)

    def _watch(self, now: float) -> None:
        for stage in self.stages.values():
            if stage.name == DISPLAY and stage.report.state == "closed" and not stage.over:
                self._window_closed(stage)
            refusal = stage.report.final and stage.report.error
            if refusal and not self.going and self.plan.part == 1:
                raise InputError(refusal)
            expendable = stage.name in (ACQUISITION, DISPLAY)
            if trouble := stage.watch(now, not (self.ending.begun and expendable)):
                self._announce(trouble, stage.name)
            vital = stage.name == ACQUISITION or (self.plan.part == 1 and stage.name != DISPLAY)
            if vital and stage.state == "failed" and not (self.going or self.ending.asked):
                raise InputError(f"The run cannot start: {stage.alarms()[0]}")

    def _window_closed(self, display: Stage) -> None:
        """A replay or a demo ends with its window; a measurement does not."""
        display.state = "done"
        if self.plan.source.paced if self.plan.source else self.plan.folder is None:
            self.ending.asked = True
        else:
            self.listener('The run goes on. "rtmeg view" opens the window again.')

    def _start_when_ready(self) -> None:
        plan, stages = self.plan, self.stages
        if self.going or not plan.source:
            return
        doomed = stages[CLEAN].state == "failed"
        waiting = [s for s in stages.values() if s.state not in ("ready", "done", "failed")]
        if plan.source.length is None:  # an analysis that builds a model joins a measurement later
            waiting = [s for s in waiting if s.name == ACQUISITION or not s.report.waiting]
        # A device does not wait, so recording must begin before its first samples leave the ring.
        acquired = stages[ACQUISITION].sample
        urgent = acquired > plan.source.capacity / 2 or (acquired and self.ending.asked)
        if waiting and not (urgent or doomed):
            return
        info = plan.info(stages)
        if plan.folder:
            self.journal.folder = plan.open_folder(plan.folder, stages)
        elif plan.preview:
            self.runs = Runs(plan, stages, self.listener, self._announce)
            for result in self.journal.discard():
                self.runs.hear(result, None)
        self.going = True
        self.hub.publish(encode("info", header_of(info)), retain=True)
        self.listener(info)

    def _announce(self, message: str, source: str) -> None:
        event = Result.of_event(Event(self.stages[ACQUISITION].sample, "fault", message, 0, source))
        sfreq, now = self.plan.array.sfreq if self.plan.array else 1.0, clock.unix()
        self.hub.publish(encode_result(event, sfreq, now, now))

    def _publish_status(self) -> None:
        status, raised = describe_run(self.plan, self.stages, self.journal, self.runs)
        for alarm, source in raised.items():
            if alarm not in self._alarms:
                self._announce(alarm, source)
        self._alarms = list(raised)
        status.state = "stopping" if self.ending.begun else "running" if self.going else "starting"
        status.control_port = self.hub.control_port
        status.dropped += self.hub.dropped
        self.hub.publish(encode("status", header_of(status)), retain=True)
        self.listener(status)

    def _wind_up(self) -> None:
        self.crew.disband()
        if self.journal.folder or self.runs:
            self._receive(time.monotonic())
        if self.runs:
            self.runs.wind_up(self.changed)
        elif self.journal.folder:
            self.journal.flush()
            for text in self.journal.close(bool(self.problems()), self.journal.totals(self.stages)):
                self.listener(f"Note: {text}")

    @property
    def changed(self) -> bool:
        """Whether the device came back with other channels or another rate."""
        source = self.stages.get(ACQUISITION)
        return bool(source and source.report.changed and not self.ending.asked)

    def problems(self) -> list[str]:
        """Why the run did not do all that was asked, if it did not."""
        if self.runs:
            return self.runs.problems
        found = [self.journal.problem] if self.journal.problem else []
        for stage in self.stages.values() if self.going else ():
            if stage.report.incomplete:
                found += stage.own_alarms()
            elif stage.state != "done" and stage.name != DISPLAY:
                found += stage.alarms() if stage.over else [f"{stage.name} did not finish."]
        if self.journal.unrecorded:
            found.append(f"{self.journal.unrecorded} samples are missing from the recording.")
        return found
