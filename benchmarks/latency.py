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

SECONDS = 20


def run() -> Iterator[Figure]:
    before = relay_latencies(306, 0.01, 600)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        recording, config = save_scene(folder, SECONDS)
        with Live(
            folder, "replay", recording, "--config", config, "--headless", "--out", folder / "out"
        ) as live:
            dipoles = rtmeg.subscribe("dipole", address=live.address, timeout=120)
            ours = np.array([time.time() - m["arrived"] for m in dipoles if m["time"] > 5])
            live.finish()
    relay = np.concatenate([before, relay_latencies(306, 0.01, 600)])
    for label, percentile, within in (("median", 50, 3), ("p99", 99, 5)):
        floor = ("bare three-hop relay", np.percentile(relay, percentile))
        yield Figure(
            f"latency, {label}", np.percentile(ours, percentile), "s", floor=floor, within=within
        )
