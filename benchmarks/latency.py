"""From a block's arrival to its dipole at a subscriber: 306 channels, recorder on, tSSS updating."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import rtmeg
from benchmarks.figures import Figure
from benchmarks.relay import relay_latencies
from benchmarks.scene import save_scene
from tests.support.running import Live

# The two take turns, since a machine's speed drifts from one minute to the next.
ROUNDS, SECONDS, SETTLING = 4, 11, 5


def _dipole_latencies(recording: Path, config: Path, out: Path) -> list[float]:
    with Live(
        out.parent, "replay", recording, "--config", config, "--headless", "--out", out
    ) as live:
        dipoles = rtmeg.subscribe("dipole", address=live.address, timeout=120)
        latencies = [time.time() - m["arrived"] for m in dipoles if m["time"] > SETTLING]
        live.finish()
    return latencies


def run() -> Iterator[Figure]:
    ours: list[float] = []
    relay: list[float] = []
    with tempfile.TemporaryDirectory() as name:
        recording, config = save_scene(Path(name), SECONDS)
        for number in range(ROUNDS):
            ours += _dipole_latencies(recording, config, Path(name) / f"out{number}")
            relay += relay_latencies(306, 0.01, 100 * (SECONDS - SETTLING)).tolist()
    for label, percentile, within in (("median", 50, 2), ("p99", 99, 5)):
        floor = ("bare three-hop relay", np.percentile(relay, percentile))
        yield Figure(
            f"latency, {label}", np.percentile(ours, percentile), "s", floor=floor, within=within
        )
