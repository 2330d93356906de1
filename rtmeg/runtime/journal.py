"""The supervisor's account of a run: results into the folder, and totals."""

from collections import Counter, deque
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from rtmeg.folder.run_folder import RunFolder
from rtmeg.runtime import latency
from rtmeg.runtime.protocol import ACQUISITION, CLEAN, RECORDER
from rtmeg.runtime.stage import Stage
from rtmeg.stream.block import Result
from rtmeg.transport.messages import StageStatus
from rtmeg.types import Json

_REMEMBERED_EVENTS = 4096


def typical(readings: Counter[float]) -> float | None:
    return median(readings.elements()) if readings else None


@dataclass(slots=True)
class Totals:
    samples: int
    gaps: int
    lost: int
    shielding: float | None  # the median over the run, as `process` stores it
    stages: dict[str, StageStatus]
    folder: Path | None
    latencies: dict[str, Json | None] = field(default_factory=dict)  # over the whole run

    def stored(self) -> Json:
        """As `run.json` holds them."""
        kept = ("state", "sample", "skipped", "restarts")
        stages = {name: {k: getattr(s, k) for k in kept} for name, s in self.stages.items()}
        for name, stage in stages.items():
            spread = self.latencies.get(name)
            stage.update(latency=spread["median"] if spread else None, latencies=spread)
        counts = {"samples": self.samples, "gaps": self.gaps, "lost": self.lost}
        return counts | {"shielding": self.shielding, "stages": stages}


class Journal:
    """Keeps what arrives before the folder exists, and drops what a restarted stage repeats."""

    def __init__(self) -> None:
        self.folder: RunFolder | None = None
        self.gaps = self.lost = self.unrecorded = 0
        self.problem: str | None = None
        self._early: deque[Result] = deque(maxlen=100_000)
        self._recent: dict[tuple[object, ...], None] = {}
        self._progress: deque[tuple[float, int]] = deque(maxlen=12)

    def add(self, result: Result) -> bool:
        """False if the result is a repeat."""
        if result.topic == "event":
            key = (result.sample, *result.values.values())
            if key in self._recent and result.values["kind"] not in ("marker", "fault"):
                return False
            self._recent[key] = None
            if len(self._recent) > _REMEMBERED_EVENTS:
                del self._recent[next(iter(self._recent))]
            if result.values["kind"] == "gap":
                self.gaps, self.lost = self.gaps + 1, self.lost + result.values["length"]
            elif (result.values["kind"], result.values["source"]) == ("loss", RECORDER):
                self.unrecorded += result.values["length"]
        self._early.append(result)
        return True

    def flush(self) -> None:
        if self.folder is None:
            return
        try:
            while self._early:
                self.folder.write([self._early.popleft()])
            self.folder.flush()
            self.problem = None
        except OSError as error:
            self.problem = f"Cannot write results to {self.folder.path}: {error.strerror}."

    def close(self, incomplete: bool, totals: Totals) -> list[str]:
        """Close the folder, and return its warnings."""
        assert self.folder
        self.flush()
        try:
            state = "incomplete" if incomplete or self.problem else "complete"
            return self.folder.close(state, totals.stored())
        except OSError as error:
            self.problem = f"Cannot write to {self.folder.path}: {error.strerror}."
            return []

    def discard(self) -> deque[Result]:
        """There will be no folder. Returns what had come for one."""
        early, self._early = self._early, deque(maxlen=0)
        return early

    def rate(self, anchor: tuple[int, float] | None, now: float) -> float:
        """Samples per second lately; `anchor` is the latest index and when it arrived."""
        if anchor:
            self._progress.append((anchor[1], anchor[0] - self.lost))
        if len(self._progress) < 2 or now - self._progress[-1][0] > 2:
            return 0.0
        (then, before), (last, after) = self._progress[0], self._progress[-1]
        return max(0.0, (after - before) / (last - then)) if last > then else 0.0

    def totals(self, stages: dict[str, Stage]) -> Totals:
        return Totals(
            stages[ACQUISITION].sample,
            self.gaps,
            self.lost,
            typical(stages[CLEAN].shieldings),
            {name: stage.status() for name, stage in stages.items()},
            self.folder.path if self.folder else None,
            {name: latency.summary(stage.latencies) for name, stage in stages.items()},
        )
