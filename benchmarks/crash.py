"""What `kill -9` of the whole run costs the recording, and what a stuck subscriber costs in memory."""

import os
import signal
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np
import psutil
import zmq

import rtmeg
from benchmarks.figures import Figure
from benchmarks.scene import save_scene
from tests.support.running import Live


def _shortfall(live: Live, out: Path, delay: float) -> float:
    """Seconds between the last sample in the file and the last that had arrived by the kill."""
    live.stream(1500)
    with rtmeg.subscribe("raw", address=live.address) as raw:
        block = raw.receive(30)
    time.sleep(delay)
    killed = time.time()
    os.killpg(live.process.pid, signal.SIGKILL)
    live.process.wait()
    arrived = (block["start"] + block.data.shape[1]) / 1000 + killed - block["arrived"]
    return arrived - mne.io.read_raw_fif(out / "acquired_raw.fif").n_times / 1000


def _stuck_subscriber(live: Live) -> Figure:
    """The supervisor's memory, once its queue for a subscriber that never reads has filled."""
    with zmq.Context() as context, context.socket(zmq.SUB) as stuck:
        stuck.rcvhwm = 1
        stuck.subscribe("")
        stuck.connect(live.address)
        sizes = []
        for _ in range(2):
            live.stream(10_000)
            sizes.append(psutil.Process(live.process.pid).memory_info().rss / 1e6)
    return Figure(
        "supervisor, stuck subscriber, at 20 s", sizes[1], "MB", ("at 10 s", sizes[0]), within=1.05
    )


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder, shortfalls = Path(name), []
        recording, config = save_scene(folder, 5)
        for trial, delay in enumerate(np.random.default_rng(0).uniform(0, 0.3, 4)):
            arguments = ("--config", config, "--loop", "--headless", "--out", folder / str(trial))
            with Live(folder, "replay", recording, *arguments) as live:
                if not trial:
                    yield _stuck_subscriber(live)
                shortfalls.append(_shortfall(live, folder / str(trial), delay))
    yield Figure("missing after kill -9, worst of 4", max(shortfalls), "s", at_most=0.25)
