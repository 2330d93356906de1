"""Memory of all processes of a run at 306 channels, window and recorder included."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.figures import Figure
from benchmarks.scene import save_scene
from tests.support.running import Live


def pss_mb(live: Live) -> float:
    """Proportional set size of the command and its children (Linux)."""
    total = 0
    for process in [psutil.Process(live.process.pid), *live.children()]:
        with suppress(psutil.NoSuchProcess):
            total += process.memory_full_info().pss
    return total / 1e6


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        recording, config = save_scene(folder, 30, more="[mvar]\ncomponents = 32")
        arguments = ("replay", recording, "--config", config, "--loop", "--out", folder / "out")
        with Live(folder, *arguments, env=os.environ | {"QT_QPA_PLATFORM": "offscreen"}) as live:
            live.stream(30_000)
            early = pss_mb(live)
            live.stream(60_000)
            late = pss_mb(live)
            live.interrupt()
    yield Figure("PSS at 90 s", late, "MB", at_most=1200)
    yield Figure("PSS at 90 s", late, "MB", peer=("at 30 s", early), within=1.05)
