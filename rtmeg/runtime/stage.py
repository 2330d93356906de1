"""What the supervisor knows of one stage, and keeping it alive."""

import subprocess
from collections import Counter
from math import inf, isfinite

from rtmeg.runtime import process
from rtmeg.runtime.link import Contact
from rtmeg.runtime.protocol import RECORDER, Beat, Progress, Report
from rtmeg.transport.messages import StageState, StageStatus
from rtmeg.types import Matrix

# Seconds without a heartbeat, or without a turn of its loop, after which a stage is frozen.
SILENT = 3.0
_STUCK = 60.0
# While it loads and compiles, it gets longer.
_SILENT_AT_START, _STUCK_AT_START = 20.0, 600.0


class Stage:
    """A remote stage is not started here."""

    def __init__(self, contact: Contact, remote: bool) -> None:
        self.contact, self.name, self.remote = contact, contact.name, remote
        self.state: StageState = "starting"
        self.process: subprocess.Popen[bytes] | None = None
        self.beat = Beat()  # the latest of the present process
        self.progress = Progress()  # the latest of any
        self.checkpoint: Matrix | None = None
        self.peer: bytes | None = None
        self.host = ""
        self.token: str | None = None
        self.restarts = 0
        self.emitted = 0  # the index after its last result
        self.latencies: Counter[int] = Counter()  # of all its processes, by bin
        self.shieldings: Counter[float] = Counter()  # at its heartbeats, by tenth of a dB
        self.was_ready = False
        self.problem = ""
        self.heard = 0.0
        self._skipped_before = 0
        self._retired: set[str] = set()
        self._run: int | None = None
        self._failures = 0
        self._ready_since = inf
        self._start_at = 0.0

    @property
    def report(self) -> Report:
        return self.beat.report

    @property
    def sample(self) -> int:
        return self.progress.sample

    @property
    def needs_from(self) -> int:
        """The first sample that it would read if it were restarted now."""
        return max(0, self.sample - self.progress.memory)

    @property
    def skipped(self) -> int:
        return self._skipped_before + self.report.skipped

    @property
    def over(self) -> bool:
        return self.state in ("done", "failed")

    def hear(self, token: str, beat: Beat, peer: bytes, host: str, now: float) -> bool:
        """Take in a heartbeat. False if it is from a process that no longer counts."""
        if token in self._retired or self.state == "failed":
            return False
        if token != self.token:
            # On this host the process is the one we started; elsewhere the newest one wins.
            if not self.remote and (self.token or not self.process):
                return False
            if self.token:
                self._retire()
                self.restarts += 1
            self.token = token
        self.beat, self.peer, self.host, self.heard = beat, peer, host, now
        self.latencies.update(dict(beat.latencies))
        if (shielding := beat.report.shielding) is not None and isfinite(shielding):
            self.shieldings[round(shielding, 1)] += 1
        # A starting process knows nothing yet, so what the last one reached still stands.
        if beat.report.state != "starting":
            self.progress = beat.report.progress
            if self.state in ("starting", "restarting"):
                self.state, self.was_ready, self._ready_since = "ready", True, now
        return True

    def hear_result(self, sample: int, run: int | None) -> None:
        """An analysis goes back in the stream for a run that begins in the past."""
        self.emitted = max(self.emitted if run == self._run else 0, sample + 1)
        self._run = run

    def renew(self) -> None:
        """Have a new process take over, with the task as it is now."""
        self.stop()
        self._retire()
        self.state, self._start_at, self._failures = "starting", 0.0, 0

    def hear_done(self, token: str) -> None:
        """Its results are all in. The notice is repeated until its last heartbeat has come too."""
        if token == self.token and self.report.state == "done":
            self.state = "done"

    def _retire(self) -> None:
        if self.token:
            self._retired.add(self.token)
        self._skipped_before = self.skipped
        self.beat = Beat()
        self.token = self.peer = None

    def watch(self, now: float, may_restart: bool) -> str | None:
        """Start, kill or restart the process as needed. Returns what went wrong, once."""
        if self.over:
            if now - self.heard > SILENT:  # a finished server that has gone can serve no more
                self.report.ports = None
            return None
        if self.process is None and not self.remote:
            if not may_restart:
                self.state = "failed"
            elif now >= self._start_at:
                self.process, self.heard = process.spawn(self.contact), now
            return None
        trouble = self._trouble(now)
        if trouble is None:
            return None
        self.problem = trouble
        if self.remote and self.report.error is None:
            self.state = "restarting"
            return f"{self.name} {trouble}."
        return self._recover(trouble, now)

    def _trouble(self, now: float) -> str | None:
        if self.report.error is not None:
            return f"failed: {self.report.error.rstrip('.')}"
        if self.process and (code := self.process.poll()) is not None:
            return process.cause_of_exit(code)
        if self.remote and self.state != "ready":
            return None
        silent, stuck = (
            (SILENT, _STUCK) if self.state == "ready" else (_SILENT_AT_START, _STUCK_AT_START)
        )
        stuck = _STUCK_AT_START if self.report.opening else stuck
        if now - self.heard > silent or self.beat.busy > stuck:
            return "does not answer" if self.remote else "froze"
        return None

    def _recover(self, trouble: str, now: float) -> str:
        final = self.report.final
        self._failures = 1 if now - self._ready_since > process.STEADY else self._failures + 1
        self._ready_since = inf
        self.stop()
        self._retire()
        # The recorder is tried for ever, once it has worked.
        persistent = self.name == RECORDER and self.was_ready
        if not persistent and (final or self._failures >= process.MOST_FAILURES):
            self.state = "failed"
            return f"{self.name} {trouble}, and is given up on."
        self.state, self._start_at = "restarting", now + process.back_off(self._failures)
        self.restarts += 1
        return f"{self.name} {trouble}; restarting it."

    def stop(self, patience: float = 0.0) -> None:
        if self.process:
            process.end(self.process, patience)
            self.process = None

    def status(self) -> StageStatus:
        return StageStatus(
            self.state,
            pid=self.process.pid if self.process else None,
            remote=self.remote,
            sample=self.sample,
            latency=self.beat.latency,
            cpu=self.beat.cpu,
            skipped=self.skipped,
            restarts=self.restarts,
        )

    def alarms(self) -> list[str]:
        if self.state == "failed":
            return [f"{self.name} {self.problem or 'stopped'}, and is given up on."]
        if self.state == "restarting":
            return [f"{self.name} {self.problem}; waiting for it to come back."]
        return self.own_alarms()

    def own_alarms(self) -> list[str]:
        return [alarm for alarm in (self.report.alarm, self.report.disk_alarm) if alarm]
