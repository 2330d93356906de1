"""From a block's arrival to its dipole at a subscriber: 306 channels, recorder on, tSSS updating."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import zmq

import rtmeg
from benchmarks.figures import Figure
from benchmarks.relay import relay_latencies
from benchmarks.scene import save_scene
from rtmeg.transport.wire import Message, decode
from tests.support.running import Live

# The two take turns, since a machine's speed drifts from one minute to the next.
ROUNDS, SECONDS, SETTLING = 4, 11, 5


def _from_hub(address: str) -> Iterator[Message]:
    """As a program hears them that has only ZeroMQ, and so gets no early copies."""
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.rcvtimeo = 120_000
        for topic in ("dipole", "end"):
            socket.subscribe(topic)
        socket.connect(address)
        while (message := decode(socket.recv_multipart())).topic != "end":
            yield message


def _dipole_latencies(recording: Path, config: Path, out: Path, plain: bool = False) -> list[float]:
    with Live(
        out.parent, "replay", recording, "--config", config, "--headless", "--out", out
    ) as live:
        address = live.address
        dipoles = (
            _from_hub(address) if plain else rtmeg.subscribe("dipole", address=address, timeout=120)
        )
        latencies = [time.time() - m["arrived"] for m in dipoles if m["time"] > SETTLING]
        live.finish()
    return latencies


def run() -> Iterator[Figure]:
    ours: list[float] = []
    plain: list[float] = []
    relay: list[float] = []
    with tempfile.TemporaryDirectory() as name:
        recording, config = save_scene(Path(name), SECONDS)
        for number in range(ROUNDS):
            ours += _dipole_latencies(recording, config, Path(name) / f"out{number}")
            plain += _dipole_latencies(recording, config, Path(name) / f"plain{number}", True)
            relay += relay_latencies(306, 0.01, 100 * (SECONDS - SETTLING)).tolist()
    for label, percentile, within in (("median", 50, 2), ("p99", 99, 5)):
        floor = ("bare three-hop relay", np.percentile(relay, percentile))
        yield Figure(
            f"latency, {label}", np.percentile(ours, percentile), "s", floor=floor, within=within
        )
        yield Figure(
            "  at a plain ZeroMQ socket", np.percentile(plain, percentile), "s", floor=floor
        )
