"""A stage's line to its supervisor: heartbeats and results out, directives in."""

import gc
import os
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from math import inf
from typing import Literal

import numpy as np
import zmq

from rtmeg import clock
from rtmeg.footprint import return_freed_memory
from rtmeg.runtime import protocol
from rtmeg.runtime.latency import Latencies
from rtmeg.runtime.protocol import Beat, Directive, Keepsake, Report, Route, Run, Sender
from rtmeg.stream.block import Event, Result
from rtmeg.transport.early import EarlySender
from rtmeg.transport.lanes import give_way
from rtmeg.transport.messages import Command, Typed, header_of, parse
from rtmeg.transport.payloads import RUN, encode_result
from rtmeg.transport.sockets import LOOPBACK, Keys, Sockets, send, waiting
from rtmeg.transport.wire import MalformedMessage, Message, decode, encode
from rtmeg.types import Matrix

BEAT_SECONDS = 0.25
# Seconds that a stage has to wind up once it must go, and then before it is ended regardless.
_GRACE, _LAST_RESORT = 2.0, 5.0
# A stage on another host waits this long (s) for a cut link to come back.
_ABANDONED = 600.0


class Dismissed(Exception):
    """The stage is no longer wanted."""


@dataclass(frozen=True)
class Contact:
    """How a stage reaches its supervisor. `listen` is where it serves a stream of its own."""

    name: str
    host: str
    control_port: int
    keys: Keys | None = None
    listen: str = LOOPBACK
    remote: bool = False
    out: str | None = None
    # The run's public address, at which the display joins as any subscriber does.
    address: str = ""
    key_path: str = ""


class Link:
    """Beats from a thread. The stage's loop calls `tick`, and keeps `report` and `progress` up to date."""

    def __init__(self, contact: Contact) -> None:
        self.contact, self.name = contact, contact.name
        self.sockets = Sockets(contact.keys)
        self.report, self.directive = Report(), Directive()
        self.progress = self.report.progress
        self.commands: deque[Command] = deque()
        self.latencies = Latencies()
        self.sfreq = 1.0
        self.dropped = 0
        self.orphaned = False
        self.run: int | None = None  # the `Run` whose results an analysis publishes
        self._sender = header_of(Sender(self.name, uuid.uuid4().hex))
        self._assignment: Message | None = None
        self._outbox: deque[list[bytes]] = deque()
        self._early: dict[str, EarlySender] = {}
        self._changed = threading.Event()
        self._ticked = self._heard = time.monotonic()
        self._leave_at = inf
        self._next_beat = self._tidied = 0.0
        self._offset = 0.0
        self._round_trips: deque[tuple[float, float]] = deque(maxlen=40)
        threading.Thread(target=self._keep_in_touch, daemon=True).start()

    def now(self) -> float:
        """Unix seconds on the supervisor's clock."""
        return clock.unix() + self._offset

    def tick(self) -> None:
        """Show that the loop is alive. Raises `Dismissed` when it is time to go."""
        self._ticked = time.monotonic()
        if self.directive.stop or self._ticked > self._leave_at:
            raise Dismissed

    def leave_soon(self, orphaned: bool = False) -> None:
        self.orphaned |= orphaned
        self._leave_at = min(self._leave_at, time.monotonic() + _GRACE)

    def wait(self, condition: Callable[[], object]) -> None:
        while not condition():
            self.pause()

    def pause(self) -> None:
        """Rest for a moment, or until the supervisor says something."""
        self.tick()
        self._changed.wait(0.02)
        self._changed.clear()

    def next_run(self) -> Run | None:
        """The first run after `progress.run`, as it stands now."""
        for run in self.directive.runs:
            if run.number > self.progress.run:
                return run
        return None

    def keep(
        self, run: int, kind: Literal["state", "checks", "covariance"], content: bytes
    ) -> None:
        self.tell(protocol.KEEPSAKE, Keepsake(run, kind), np.frombuffer(content, np.uint8))

    def say_busy(self, sentence: str) -> None:
        """Tell the user what slow work keeps this stage from being ready."""
        self.report.waiting = sentence
        self.tick()

    def beat_now(self) -> None:
        self._next_beat = 0.0

    def tell(self, topic: str, typed: object = None, data: Matrix | None = None) -> None:
        """Send the supervisor something too large to repeat in every beat."""
        self._outbox.append(encode(topic, self._sender | (header_of(typed) if typed else {}), data))

    def assignment(self, kind: type[Typed]) -> Typed:
        """Wait to be told what to do, and until results will reach the supervisor."""
        self.wait(lambda: self._assignment)
        assert self._assignment
        route, self.checkpoint = parse(Route, self._assignment.header), self._assignment.data
        self.hub_port = route.hub_port
        self.sockets.admit(route.admit)
        self._results = self.sockets.open(zmq.XPUB, 100_000)
        self.sockets.connect(self._results, self.contact.host, self.hub_port)
        self.wait(lambda: self._results.poll(20))
        return parse(kind, self._assignment.header)

    def ready(self, sample: int = 0) -> None:
        gc.freeze()  # so that no collection in mid-stream walks through all that was loaded
        gc.enable()
        return_freed_memory()
        self.progress.sample = sample
        self.report.state = "ready"
        self.beat_now()

    def wait_to_go(self) -> None:
        if not self.directive.go:
            self.wait(lambda: self.directive.go)
            self.latencies.begin()

    def hurry(self, topics: Iterable[str]) -> None:
        """Let subscribers on this host have these topics, which are this stage's alone, early."""
        if self.contact.address and not self.contact.keys:
            self._early = {topic: EarlySender(self.contact.address, topic) for topic in topics}

    def publish(
        self, results: Iterable[Result], arrived: float | None = None, shown: bool = True
    ) -> None:
        """Results that are not `shown` go to the supervisor under a topic of their own."""
        for result in results:
            now = self.now()
            if self.run is not None:
                result = replace(result, values=result.values | {RUN: self.run})
            if not shown:
                values = result.values | {protocol.PAST: result.topic}
                result = replace(result, topic=protocol.PAST, values=values)
            frames = encode_result(result, self.sfreq, arrived or now, now)
            if (early := self._early.get(result.topic)) and early.send(frames):
                give_way()
            send(self._results, frames)
            if now > self._tidied + 1:  # notices of subscriptions would pile up unread
                self._tidied = now
                while waiting(self._results):
                    pass

    def announce(self, sample: int, kind: str, value: str, length: int = 0) -> None:
        self.publish([Result.of_event(Event(sample, kind, value, length, self.name))])

    def alarm(self, message: str | None) -> None:
        """Raise this stage's alarm, or clear it with None."""
        if message != self.report.alarm:
            self.report.alarm = message
            self.beat_now()

    def done(self) -> None:
        """Say, behind the last result, that there are no more; then stay until dismissed."""
        self.report.state = "done"
        self.beat_now()
        while True:
            send(self._results, encode(protocol.DONE, self._sender))
            self._changed.wait(0.1)
            self._changed.clear()
            self.tick()

    def fail(self, message: str, final: bool) -> None:
        """Report why the stage is about to exit, and whether starting it again is pointless."""
        self.report.final, self.report.error = final, message
        self.beat_now()
        deadline = time.monotonic() + _GRACE
        while time.monotonic() < deadline and not self.directive.stop:
            time.sleep(0.01)

    def _keep_in_touch(self) -> None:
        control = self.sockets.open(zmq.DEALER, 100)
        control.immediate = True  # beats that cannot go now are of no use later
        self.sockets.connect(control, self.contact.host, self.contact.control_port)
        while True:
            now = time.monotonic()
            if self.contact.remote and now > self._heard + _ABANDONED:
                self.leave_soon(orphaned=True)
            if now > self._leave_at + _LAST_RESORT:
                os._exit(1)
            if (now >= self._next_beat or self._outbox) and control.poll(20, zmq.POLLOUT):
                self._next_beat = now + BEAT_SECONDS
                beat = self._beat(now)
                while self._outbox:
                    send(control, self._outbox.popleft())
                send(control, beat)
            settled = self.directive.go and not self.directive.finish
            if control.poll(125 if settled else 10):
                while frames := waiting(control):
                    self._receive(frames)

    def _beat(self, now: float) -> list[bytes]:
        beat = Beat(
            self.report,
            public_key=self.contact.keys.public if self.contact.keys else None,
            assigned=self._assignment is not None,
            busy=now - self._ticked,
            latency=self.latencies.median(),
            latencies=self.latencies.take_bins(),
            cpu=time.process_time(),
            dropped=self.dropped,
            sent=clock.unix(),
        )
        return encode(protocol.BEAT, self._sender | header_of(beat))

    def _receive(self, frames: list[bytes]) -> None:
        try:
            self._obey(decode(frames))
        except MalformedMessage:
            self.dropped += 1
            return
        self._heard = time.monotonic()
        self._changed.set()

    def _obey(self, message: Message) -> None:
        if message.topic == protocol.ASSIGNMENT:
            self._assignment = self._assignment or message
        elif message.topic == protocol.COMMAND:
            self.commands.append(parse(Command, message.header))
        elif not self.directive.stop:
            self.directive = parse(Directive, message.header)
            if self.contact.remote and self.directive.echo:
                self._set_clock(*self.directive.echo, clock.unix())

    def _set_clock(self, sent: float, theirs: float, received: float) -> None:
        """Trust the quickest recent exchange, whose two ways can differ least."""
        self._round_trips.append((received - sent, theirs - (sent + received) / 2))
        self._offset = min(self._round_trips)[1]
