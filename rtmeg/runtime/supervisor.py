"""Starts the stages in order, keeps them alive, and drains them at the end."""

import time
from collections.abc import Callable
from dataclasses import replace
from math import inf

from rtmeg.errors import InputError
from rtmeg.runtime.commands import checked_command
from rtmeg.runtime.hub import Hub
from rtmeg.runtime.journal import Journal
from rtmeg.runtime.link import BEAT, Contact
from rtmeg.runtime.plan import RECORDERS, SERVERS, Plan
from rtmeg.runtime.stage import Stage
from rtmeg.runtime.status import describe_run
from rtmeg.storage import run_folder
from rtmeg.stream.block import Event, Result
from rtmeg.transport.payloads import checked, decode_result, encode_result
from rtmeg.transport.wire import MalformedMessage, Message, encode
from rtmeg.types import Json

Listener = Callable[[str, Json], None]
_TURN = 0.05
# While draining, stages that make no progress for this long (s) are ended.
_DRAIN_PATIENCE = 30.0
_SHORTEST_RECORDING = 60.0


class Supervisor:
    """Runs one part of a run. `listener` gets `info`, `status`, events and results as they come."""

    def __init__(self, plan: Plan, hub: Hub, listener: Listener) -> None:
        self.plan, self.hub, self.listener = plan, hub, listener
        self.stages: dict[str, Stage] = {}
        self.journal = Journal()
        self.stop_requests = 0
        self._stop_asked = 0.0
        self.going = False
        self._directive: Json = {}
        self._alarms: list[str] = []
        self._progress: tuple[object, float] = (None, inf)
        if plan.folder is None:
            self.journal.discard()

    @property
    def finishing(self) -> bool:
        return bool(self.stop_requests) or self.stages["acquisition"].over

    def request_stop(self) -> None:
        """Drain and stop. Asked again a second or more later, stop at once."""
        now = time.monotonic()
        if not self.stop_requests or now > self._stop_asked + 1.0:
            self.stop_requests, self._stop_asked = self.stop_requests + 1, now

    def run(self) -> None:
        try:
            self._staff()
            turned = status_due = time.monotonic()
            while not self._finished():
                self.hub.wait(_TURN if self.going and not self.finishing else _TURN / 5)
                now = time.monotonic()
                if now - turned > 1.0:  # this process was suspended; the stages are not to blame
                    for stage in self.stages.values():
                        stage.heard = now
                turned = now
                self._receive(now)
                self._watch(now)
                self._start_when_ready()
                self._direct()
                self.journal.flush()
                if now >= status_due:
                    self._publish_status()
                    status_due = now + BEAT
            self._publish_status()
        finally:
            self._wind_up()

    def _staff(self) -> None:
        """Have exactly the stages that the plan names."""
        hub, names, network = self.hub, self.plan.stage_names(), self.plan.job.given.network
        for name in [name for name in self.stages if name not in names]:
            self.stages.pop(name).stop()
        for name in names:
            contact = Contact(name, hub.host, hub.control_port, hub.keys, hub.listen)
            contact = replace(contact, address=hub.address, key_path=str(network.keys or ""))
            self.stages.setdefault(name, Stage(contact, name in network.remote))

    def _receive(self, now: float) -> None:
        for peer, host, request in self.hub.requests():
            try:
                with checked():
                    self._answer(peer, host, request, now)
            except MalformedMessage:
                self.hub.dropped += 1
        for message in self.hub.results():
            try:
                self._take(message)
            except MalformedMessage:
                self.hub.dropped += 1
        if self.plan.source and not self.plan.array:
            self.plan.resolve()
            self._staff()

    def _answer(self, peer: bytes, host: str, request: Message, now: float) -> None:
        if request.topic == "command":
            self.hub.reply(
                peer, "reply", self._command(str(request["name"]), request.header.get("value", ""))
            )
            return
        stage = self.stages.get(request["name"])
        if request.topic == "_beat":
            if stage and stage.hear(request.header, peer, host, now):
                self._brief(stage, request.header)
            else:
                self.hub.reply(peer, "_directive", {"stop": True})
        elif stage and request["token"] == stage.token:
            if request.topic == "_checkpoint":
                stage.checkpoint = request.data
            elif stage.name == "acquisition":
                self.plan.source = request.header
            else:
                self.plan.describe_cleaned(request["array"])
                self._directive = {}  # stages that waited for this are briefed now

    def _brief(self, stage: Stage, beat: Json | None = None) -> None:
        """Send the directive, and the assignment if the stage still lacks it."""
        if stage.peer is None:
            return
        clock = {"echo": beat["sent"], "now": time.time()} if beat else {}
        lossless = [
            s.sample for s in self.stages.values() if s.name in ("clean", *RECORDERS) and not s.over
        ]
        extra = {"floor": min(lossless)} if lossless else {}
        self.hub.reply(stage.peer, "_directive", self._directive | clock | extra)
        wanted = not stage.report["assigned"] and stage.name != "display"
        if wanted and (task := self.plan.assignment(stage, self.stages)):
            task |= {"hub_port": self.hub.inlet_port, "admit": self.hub.admitted}
            self.hub.reply(stage.peer, "_assignment", task, stage.checkpoint)
            stage.report["assigned"] = True

    def _command(self, name: str, value: object) -> Json:
        acquisition = self.stages["acquisition"]
        if name == "stop":
            self.stop_requests = max(1, self.stop_requests)
            return {}
        if not (self.plan.array and acquisition.peer and acquisition.state == "ready"):
            return {"error": "No samples are being acquired just now. Try again when they are."}
        try:
            command = checked_command(name, value, self.plan.array, self.plan.source["length"])
        except InputError as error:
            return {"error": str(error)}
        self.hub.reply(acquisition.peer, "_command", command)
        return {}

    def _take(self, message: Message) -> None:
        if message.topic == "_done":
            if stage := self.stages.get(str(message.header.get("name"))):
                stage.hear_done(message.header.get("token"))
            return
        result = decode_result(message)
        if message.topic == "space":
            self.hub.retain(encode(message.topic, message.header, message.data))
        if stage := self.stages.get(run_folder.stage_of(result.topic)):
            stage.emitted = max(stage.emitted, result.sample + 1)
        if self.journal.folder and self.plan.cleaned:
            self.journal.folder.cleaned = self.plan.cleaned
        if self.journal.add(result):
            self.listener(message.topic, message.header)

    def _watch(self, now: float) -> None:
        for stage in self.stages.values():
            if stage.name == "display" and stage.report.get("state") == "closed" and not stage.over:
                self._window_closed(stage)
            refusal = stage.report.get("final") and stage.report["error"]
            if refusal and not self.going and self.plan.part == 1:
                raise InputError(refusal)
            expendable = stage.name in ("acquisition", "display")
            if trouble := stage.watch(now, not (self.finishing and expendable)):
                self._announce(trouble, stage.name)
            vital = stage.name == "acquisition" or (self.plan.part == 1 and stage.name != "display")
            if vital and stage.state == "failed" and not (self.going or self.stop_requests):
                raise InputError(f"The run cannot start: {stage.alarms()[0]}")

    def _window_closed(self, display: Stage) -> None:
        """A replay or a demo ends with its window; a measurement does not."""
        display.state = "done"
        if self.plan.source.get("paced", self.plan.folder is None):
            self.stop_requests = max(1, self.stop_requests)
        else:
            self.listener(
                "notice", {"text": 'The run goes on. "rtmeg view" opens the window again.'}
            )

    def _start_when_ready(self) -> None:
        plan, stages = self.plan, self.stages
        if self.going or not (plan.array and plan.config):
            return
        doomed = stages["clean"].state == "failed"
        waiting = [s for s in stages.values() if s.state not in ("ready", "done", "failed")]
        # A device does not wait, so recording must begin before its first samples leave the ring.
        acquired = stages["acquisition"].sample
        urgent = acquired > plan.source["capacity"] / 2 or (acquired and self.stop_requests)
        if waiting and not (urgent or doomed):
            return
        info = plan.info(stages)
        if plan.folder:
            self._open_folder(info)
        self.going = True
        self.hub.publish(encode("info", info), retain=True)
        self.listener("info", info)

    def _open_folder(self, info: Json) -> None:
        plan = self.plan
        assert plan.folder and plan.array and plan.config
        if plan.part == 1:
            length = None if plan.job.loop else plan.source["length"]
            seconds = min(filter(None, (plan.job.duration, length)), default=_SHORTEST_RECORDING)
            files = sum(name in self.stages and not self.stages[name].remote for name in RECORDERS)
            run_folder.check_space(
                plan.folder, 8 * files * len(plan.array) * plan.array.sfreq, seconds
            )
        facts = {"command": "live", "source": info["source"], "part": plan.part}
        facts["chain"] = info["chain"] + info["analyses"]
        self.journal.folder = run_folder.RunFolder(plan.folder, plan.array, plan.config, facts)

    def _direct(self) -> None:
        """Tell every stage at once when what they must know has changed."""
        streams, closed = {}, []
        for topic, name in SERVERS.items():
            stage = self.stages[name]
            if stage.report.get("ports"):
                host = stage.host if stage.remote else None
                streams[topic] = {
                    "host": host,
                    "ports": stage.report["ports"],
                    "public_key": stage.report["public_key"],
                }
            elif stage.over:
                closed.append(topic)
        directive = {
            "go": self.going,
            "finish": self.finishing,
            "streams": streams,
            "closed": closed,
        }
        if directive != self._directive:
            self._directive = directive
            for stage in self.stages.values():
                self._brief(stage)

    def _announce(self, message: str, source: str) -> None:
        event = Result.of_event(
            Event(self.stages["acquisition"].sample, "fault", message, 0, source)
        )
        sfreq, now = self.plan.array.sfreq if self.plan.array else 1.0, time.time()
        self.hub.publish(encode_result(event, sfreq, now, now))

    def _publish_status(self) -> None:
        state = "stopping" if self.finishing else "running" if self.going else "starting"
        status, raised = describe_run(self.plan, self.stages, self.journal)
        for alarm, source in raised.items():
            if alarm not in self._alarms:
                self._announce(alarm, source)
        self._alarms = list(raised)
        status |= {"state": state, "control_port": self.hub.control_port}
        status["dropped"] += self.hub.dropped
        self.hub.publish(encode("status", status), retain=True)
        self.listener("status", status)

    def _finished(self) -> bool:
        if self.stop_requests > 1 or (
            self.stop_requests and not self.going and not self.stages["acquisition"].sample
        ):
            return True
        if not (self.finishing and self.going):
            return False
        working = [s for s in self.stages.values() if not s.over and s.name != "display"]
        if self.stages["clean"].state == "failed":
            working = [s for s in working if s.was_ready or s.name == "recorder"]
        progress, now = [(s.name, s.sample) for s in working], time.monotonic()
        if progress != self._progress[0]:
            self._progress = progress, now
        return not working or now - self._progress[1] > _DRAIN_PATIENCE

    def _wind_up(self) -> None:
        for stage in self.stages.values():
            if stage.peer:
                self.hub.reply(stage.peer, "_directive", {"stop": True})
        deadline = time.monotonic() + 3.0
        for stage in self.stages.values():
            stage.stop(max(0.0, deadline - time.monotonic()) if stage.was_ready else 0.0)
        if self.journal.folder:
            self._receive(time.monotonic())
            self.journal.flush()
            try:
                state = "incomplete" if self.problems() else "complete"
                for text in self.journal.folder.close(state, self.journal.totals(self.stages)):
                    self.listener("notice", {"text": f"Note: {text}"})
            except OSError as error:
                self.journal.problem = f"Cannot write to {self.plan.folder}: {error.strerror}."

    @property
    def changed(self) -> bool:
        """Whether the device came back with other channels or another rate."""
        source = self.stages.get("acquisition")
        return bool(source and source.report.get("changed") and not self.stop_requests)

    def problems(self) -> list[str]:
        """Why the run did not do all that was asked, if it did not."""
        found = [self.journal.problem] if self.journal.problem else []
        for stage in self.stages.values() if self.going else ():
            if stage.report.get("incomplete"):
                found += stage.own_alarms()
            elif stage.state != "done" and stage.name != "display":
                found += stage.alarms() if stage.over else [f"{stage.name} did not finish."]
        if self.journal.unrecorded:
            found.append(f"{self.journal.unrecorded} samples are missing from the recording.")
        return found
