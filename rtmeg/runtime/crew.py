"""The stages of a run as a whole: which there are, and what each is told."""

import time
from dataclasses import replace

from rtmeg import clock
from rtmeg.runtime import protocol
from rtmeg.runtime.hub import Hub
from rtmeg.runtime.link import Contact
from rtmeg.runtime.plan import Plan
from rtmeg.runtime.protocol import CLEAN, DISPLAY, RECORDERS, SERVERS, Directive, Route, Run, Server
from rtmeg.runtime.stage import Stage
from rtmeg.transport.messages import header_of

_WIND_UP_SECONDS = 3.0


class Crew:
    def __init__(self, plan: Plan, hub: Hub) -> None:
        self.stages: dict[str, Stage] = {}
        self._plan, self._hub = plan, hub
        self._directive = Directive()

    def staff(self) -> None:
        """Have exactly the stages that the plan names."""
        hub, names, network = self._hub, self._plan.stage_names(), self._plan.job.given.network
        for name in [name for name in self.stages if name not in names]:
            self.stages.pop(name).stop()
        for name in names:
            contact = Contact(name, hub.host, hub.control_port, hub.keys, hub.listen)
            contact = replace(contact, address=hub.address, key_path=str(network.keys or ""))
            self.stages.setdefault(name, Stage(contact, name in network.remote))

    def direct(self, go: bool, finish: bool, runs: list[Run]) -> None:
        """Tell every stage at once when what they must know has changed."""
        directive = Directive(go, finish, runs=runs)
        for topic, name in SERVERS.items():
            stage = self.stages[name]
            if ports := stage.report.ports:
                host = stage.host if stage.remote else None
                directive.streams[topic] = Server(host, ports, stage.beat.public_key)
            elif stage.over:
                directive.closed.append(topic)
        if directive != self._directive:
            self._directive = directive
            self.brief_all()

    def brief_all(self) -> None:
        for stage in self.stages.values():
            self.brief(stage)

    def brief(self, stage: Stage, sent: float | None = None) -> None:
        """Send the directive, and the task if the stage still lacks it. `sent` is its beat's time."""
        if stage.peer is None:
            return
        hub = self._hub
        lossless = (s for s in self.stages.values() if s.name in (CLEAN, *RECORDERS) and not s.over)
        floor = min((s.sample for s in lossless), default=None)
        echo = (sent, clock.unix()) if sent else None
        directive = replace(self._directive, floor=floor, echo=echo)
        hub.reply(stage.peer, protocol.DIRECTIVE, header_of(directive))
        wanted = not stage.beat.assigned and stage.name != DISPLAY
        if wanted and (task := self._plan.task(stage, self.stages)):
            header = header_of(task) | header_of(Route(hub.inlet_port, hub.admitted))
            hub.reply(stage.peer, protocol.ASSIGNMENT, header, stage.checkpoint)
            stage.beat.assigned = True

    def dismiss(self, peer: bytes) -> None:
        self._hub.reply(peer, protocol.DIRECTIVE, header_of(Directive(stop=True)))

    def disband(self) -> None:
        for stage in self.stages.values():
            if stage.peer:
                self.dismiss(stage.peer)
        deadline = time.monotonic() + _WIND_UP_SECONDS
        for stage in self.stages.values():
            stage.stop(max(0.0, deadline - time.monotonic()) if stage.was_ready else 0.0)
