"""`before/` in a run folder: what a replay needs of the stream that was under way before the run."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from rtmeg.stream.block import Event
from rtmeg.text.decoding import reading
from rtmeg.types import Matrix, Vector

BEFORE = "before"
LEAD_IN, CHECKS, _STREAM = "lead_in_raw.fif", "checks.bin", "stream.json"


@dataclass(frozen=True)
class LeadIn:
    """The samples from `first` up to the run's `start`. All count as the whole stream did."""

    first: int
    start: int
    bads: list[str]  # as the operator had set them by `first`
    events: list[Event]  # those that a replay cannot work out from the samples

    def write(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        (folder / _STREAM).write_text(json.dumps(asdict(self)), encoding="utf-8")

    @staticmethod
    def is_in(folder: Path) -> bool:
        return (folder / _STREAM).is_file()

    @classmethod
    def read(cls, folder: Path) -> "LeadIn":
        with reading(folder / _STREAM, "description of the stream before the run"):
            stored = json.loads((folder / _STREAM).read_bytes())
            events = [Event(*fields) for fields in stored["events"]]
            return cls(int(stored["first"]), int(stored["start"]), list(stored["bads"]), events)


def state_name(stage: str) -> str:
    return f"{stage}.npz"


def read_state(folder: Path, stage: str) -> dict[str, Matrix]:
    """What a stage had learnt for good; empty if it had nothing."""
    path = folder / state_name(stage)
    if not path.exists():
        return {}
    with reading(path, "state from before the run"), np.load(path) as stored:
        return dict(stored)


def check_row(sample: int, cleaned: Vector) -> bytes:
    """One sample of all channels as they were cleaned live, after its index in the run."""
    return np.append(sample, cleaned).astype("<f8").tobytes()


def read_checks(folder: Path, n_channels: int) -> dict[int, Vector]:
    path = folder / CHECKS
    values = np.fromfile(path, "<f8") if path.exists() else np.zeros(0)
    whole = len(values) - len(values) % (1 + n_channels)  # a crash may have torn the last
    rows = values[:whole].reshape(-1, 1 + n_channels)
    return {int(row[0]): row[1:] for row in rows if np.isfinite(row[0])}
