"""Reads the driver into the ring and publishes it, through unplugging, stalls and restarts."""

import hashlib
import json
import time
from contextlib import suppress

from rtmeg.acquire.intake import Intake
from rtmeg.acquire.replay import ReplayDriver
from rtmeg.acquire.sensors import apply_sensors
from rtmeg.analyses.phase import DISARM
from rtmeg.drivers import Chunk, PacedDriver
from rtmeg.errors import InputError
from rtmeg.jobs.lead_in import ContinuedDecoder
from rtmeg.runtime.link import Link
from rtmeg.runtime.protocol import RAW, SOURCE
from rtmeg.runtime.ring import Ring, ring_capacity
from rtmeg.runtime.stream_server import StreamServer
from rtmeg.runtime.tasks import Source, SourceTask
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import OPERATOR, Event, Result
from rtmeg.transport.messages import Command, ReplayStatus

_READ_SECONDS = 0.1
_RETRY_SECONDS = 0.5
_STALLS_BEFORE_RECONNECTING = 3


def run(link: Link) -> None:
    acquisition = Acquisition(link, link.assignment(SourceTask))
    try:
        acquisition.start()
        acquisition.stream()
    finally:
        acquisition.release()
    link.done()


def _signature(array: SensorArray) -> str:
    """What must stay the same for samples to belong in one file, which holds one head transform."""
    pose = None if array.dev_head is None else array.dev_head.tolist()
    facts = array.names, array.units, array.sfreq, array.grade, pose
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


class Acquisition:
    """`resume` is where an earlier process of this run had got to, if there was one."""

    def __init__(self, link: Link, task: SourceTask) -> None:
        self.link, self.job, self.part, self.resume = link, task.job, task.part, task.resume
        self.preview = task.preview
        self.driver = task.job.make_driver()
        self.driver.occasion = (
            "restart" if task.resume else "new part" if task.part > 1 else "start"
        )
        self.driver.on_wait = self._wait
        self.connected = False
        self._commands: list[Event] = []
        # Why the next samples will not follow from the last ones, if they will not.
        self._interruption = "acquisition was restarted" if task.resume else ""
        if task.resume and (phase := task.job.given.phase) and phase.stimulates:
            # The operator's own disarming may have been lost with the process before.
            self._commands.append(Event(0, DISARM, self._interruption, 0, OPERATOR))
        self._stalled = False
        self._retry_at = 0.0

    def start(self) -> None:
        link, config, driver = self.link, self.job.given, self.driver
        if resume := self.resume:
            array, self._signature = resume.source.array, resume.source.signature
            link.progress.anchor, link.progress.replay = resume.anchor, resume.replay
            driver.memory = resume.source.memory
        else:
            array = self._first_array()
        self._anchor = link.progress.anchor or (0, link.now())
        position = resume.sample if resume else 0
        self.intake = Intake(array, config.sensors, position, self.job.limit(array))
        if self.job.before and not resume:
            self.intake.decoder = ContinuedDecoder(array, config.sensors, self.job.before)
        ring = Ring(len(array), ring_capacity(array, config.runtime.ring, self.preview), position)
        self.server = StreamServer(link, RAW, len(array), ring)
        link.sfreq, link.report.ports = array.sfreq, self.server.ports
        paced = isinstance(driver, PacedDriver)
        if not resume:
            length = driver.recording.duration if isinstance(driver, ReplayDriver) else None
            chosen = None if self.job.config else self.job.choose(array, driver)[0]
            facts = self._signature, length, paced, ring.capacity, chosen, driver.memory
            link.tell(SOURCE, Source(array, *facts))
        link.ready(position)
        if paced:
            link.wait(lambda: link.directive.go or self._asked_to_finish)
        self._heard = time.monotonic()

    def _first_array(self) -> SensorArray:
        array = self.driver.open()
        self.connected, self._signature = True, _signature(array)
        try:
            return apply_sensors(array, self.job.given.sensors)
        except InputError as error:
            if self.part == 1:
                raise
            return array.with_note(f"[sensors] no longer fits, and is ignored: {error}")

    def _wait(self, sentence: str) -> None:
        """The driver is slow to open, but alive."""
        self.link.report.waiting = sentence
        self.link.tick()
        if self.link.report.opening and self._asked_to_finish:
            raise EOFError

    @property
    def _asked_to_finish(self) -> bool:
        return self.link.orphaned or self.link.directive.finish

    def stream(self) -> None:
        link = self.link
        with suppress(EOFError):
            while not (self.intake.finished or self._asked_to_finish):
                link.tick()
                while link.commands:
                    self._obey(link.commands.popleft())
                if not self.connected:
                    self._reconnect()
                elif self._outrunning():
                    time.sleep(0.01)
                else:
                    self._read()
        link.publish(map(Result.of_event, self.intake.waiting))  # no block came for them to ride on
        self.server.end()
        link.alarm(None)

    def release(self) -> None:
        self.connected = False
        with suppress(OSError, InputError):
            self.driver.close()

    def _outrunning(self) -> bool:
        """A file can wait, so a fast replay is not let past what the ring can hand on."""
        if not isinstance(self.driver, ReplayDriver) or self.driver.speed <= 1:
            return False
        floor = self.link.directive.floor
        held = self.server.ring.count_from(self.intake.position if floor is None else floor)
        return held > 0.5 * self.server.ring.capacity

    def _read(self) -> None:
        try:
            chunk = self.driver.read(_READ_SECONDS)
            if chunk is None or not chunk.data.shape[1]:
                self.intake.keep(chunk.events if chunk else ())
                self._note_silence()
            else:
                self._publish(chunk)
        except (OSError, InputError) as error:
            if isinstance(self.driver, ReplayDriver):
                raise
            self._disconnect(f"The device was lost: {error}")

    def _publish(self, chunk: Chunk) -> None:
        link, intake = self.link, self.intake
        arrived, reason = link.now(), self._interruption
        if reason and not chunk.counted:
            held = chunk.data.shape[1] + chunk.behind
            chunk.lost = max(1, self._expected(arrived) - held - intake.position)
        elif self._stalled and not chunk.lost:
            chunk.events = (Event(0, "seam", "the device stalled", source=link.name), *chunk.events)
        block = intake.take(chunk, self._commands, reason)
        block.arrived = arrived
        self.server.publish(block)
        link.publish(map(Result.of_event, block.events), arrived)
        if reason or self._stalled:
            link.alarm(None)
        self._commands, self._interruption, self._stalled = [], "", False
        self._heard, self._anchor = time.monotonic(), (block.stop, arrived)
        link.progress.sample, link.progress.anchor = block.stop, self._anchor
        if isinstance(self.driver, ReplayDriver):
            link.progress.replay = ReplayStatus(
                self.driver.position / link.sfreq, self.driver.speed
            )

    def _expected(self, now: float) -> int:
        """The index that the device would have reached by now, had it gone on."""
        speed = self.driver.speed if isinstance(self.driver, PacedDriver) else 1.0
        return self._anchor[0] + round((now - self._anchor[1]) * self.link.sfreq * speed)

    def _note_silence(self) -> None:
        patience = max(self.job.given.runtime.stall, 3 / self.link.sfreq)
        silent = time.monotonic() - self._heard
        if isinstance(self.driver, PacedDriver) or silent < patience:
            return
        self._stalled = True
        self.link.alarm("The device sends no samples.")
        if self.intake.position and silent > _STALLS_BEFORE_RECONNECTING * patience:
            self._disconnect("The device sends no samples.")
        self._end_if_overdue()

    def _disconnect(self, message: str) -> None:
        self.connected = False
        with suppress(OSError, InputError):
            self.driver.disconnect()
        self._interruption = self._interruption or "the device was lost"
        self.link.alarm(message)

    def _end_if_overdue(self) -> None:
        """Time without samples counts towards the duration too, with room for a late start."""
        limit, position = self.intake.limit, self.intake.position
        if (
            limit is not None
            and self._expected(self.link.now() - self.job.given.runtime.stall) >= limit
        ):
            reason = self._interruption or "the device stalled"
            self.link.publish(
                [Result.of_event(Event(position, "gap", reason, limit - position, "source"))]
            )
            raise EOFError

    def _reconnect(self) -> None:
        if time.monotonic() < self._retry_at:
            time.sleep(_READ_SECONDS)
            return
        self.link.report.opening = True  # a sensor that has rebooted may take minutes
        try:
            array = self.driver.open()
        except (OSError, InputError) as error:
            self._disconnect(f"Cannot reconnect to the device: {error}")
            self._end_if_overdue()
            return
        finally:
            self.link.tick()
            self.link.report.opening = False
            self._retry_at = time.monotonic() + _RETRY_SECONDS
        if _signature(array) != self._signature:
            self.link.report.changed = True
            raise EOFError
        self.connected, self._heard = True, time.monotonic()
        if isinstance(self.driver, ReplayDriver) and self.resume:
            replay = self.resume.replay or ReplayStatus(0.0, self.driver.speed)
            self.driver.set_speed(replay.speed)
            passed = self._expected(self.link.now()) - self._anchor[0]
            self.driver.seek(round(replay.position * array.sfreq) + passed, "")

    def _obey(self, command: Command) -> None:
        name, value, sfreq = command.name, command.value, self.link.sfreq
        if name == "baseline":
            self._commands.append(Event(0, name, "", round(value * sfreq), OPERATOR))
        elif name not in ("seek", "speed"):
            self._commands.append(Event(0, name, value, 0, OPERATOR))
        elif isinstance(self.driver, ReplayDriver) and self.connected:
            if name == "seek":
                self.driver.seek(round(value * sfreq), f"seek to {value:g} s")
            else:
                self.driver.set_speed(value)
                self._commands.append(Event(0, name, f"{value:g}", 0, "replay"))
