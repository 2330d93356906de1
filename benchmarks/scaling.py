"""`rtmeg process` on a recording ten times longer: ten times the time, and the same memory."""

import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.figures import Figure
from benchmarks.scene import save_scene
from tests.support.running import COMMAND


def cost_of_process(folder: Path, seconds: float, more: str = "") -> tuple[float, float]:
    """CPU seconds, and peak memory in MB."""
    recording, config = save_scene(folder, seconds, more=more)
    command = [*COMMAND, "process", recording, "--config", config, "--out", folder / f"{seconds}"]
    child, peak, cpu = psutil.Popen(command, stdout=subprocess.DEVNULL), 0, 0.0
    while child.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak, cpu = max(peak, child.memory_info().rss), sum(child.cpu_times()[:2])
        time.sleep(0.02)
    assert child.returncode == 0
    return cpu, peak / 1e6


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        (start_up, _), short, long = (
            cost_of_process(Path(name), seconds) for seconds in (0.2, 20, 200)
        )
    yield Figure(
        "CPU time for 200 s, less start-up",
        long[0] - start_up,
        "s",
        ("for 20 s", short[0] - start_up),
    )
    yield Figure("peak memory for 200 s", long[1], "MB", ("for 20 s", short[1]), within=1.05)
