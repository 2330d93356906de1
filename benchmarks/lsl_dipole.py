"""From a push into LSL to that block's dipole at a subscriber: 306 channels, tSSS, recorder on.

Blocks are 10 ms long, and each gets a dipole. The floor is one process that only forwards them
from LSL to ZeroMQ.
"""

import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import zmq

import rtmeg
from benchmarks.figures import Figure
from benchmarks.scene import CONFIG, squid_raw
from rtmeg.outputs.lsl import samples_outlet
from tests.support.running import Live, write

# The two take turns, since a machine's speed drifts from one minute to the next.
ROUNDS, BLOCKS, SETTLING = 3, 1500, 500
SLOW = 0.008
SOURCE = '[source]\ndriver = "lsl"\nname = "{}"\ntimestamps = false\n'
FORWARDER = """
import sys, numpy, pylsl, zmq
inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", sys.argv[1], timeout=60)[0])
inlet.open_stream()
outlet, block = zmq.Context().socket(zmq.PUB), numpy.empty((10, 306))
print(outlet.bind_to_random_port("tcp://127.0.0.1"), flush=True)
while True:
    inlet.pull_chunk(60, 10, block)
    outlet.send(block)
"""


def round_trips(outlet, blocks: np.ndarray, await_answer: Callable[[int], object]) -> list[float]:
    """Push a block every 10 ms, and time the answer to each."""
    trips, start = [], time.perf_counter()
    for number, block in enumerate(blocks):
        time.sleep(max(0.0, start + 0.01 * number - time.perf_counter()))
        pushed = time.perf_counter()
        outlet.push_chunk(block)
        await_answer(number)
        trips.append(time.perf_counter() - pushed)
    return trips


def _ours(array: rtmeg.SensorArray, blocks: np.ndarray) -> list[float]:
    name = "s" + uuid.uuid4().hex
    outlet = samples_outlet(name, array)
    text = SOURCE.format(name) + CONFIG.format(window=0.1).replace("hop = 0.02", "hop = 0.01")
    with tempfile.TemporaryDirectory() as folder:
        config = write(Path(folder, "c.toml"), text + "[runtime]\nstall = 60")
        with (
            Live(folder, "run", config, "--headless", "--out", Path(folder, "out")) as live,
            rtmeg.subscribe("dipole", address=live.address) as dipoles,
        ):
            with rtmeg.subscribe("info", address=live.address) as info:
                assert info.receive(120)

            def await_dipole(number: int) -> None:
                if (last := 10 * number + 9) >= 99:
                    while dipoles.receive(30)["sample"] < last:
                        pass

            trips = round_trips(outlet, blocks, await_dipole)
            live.interrupt()
    return trips


def _forwarded(array: rtmeg.SensorArray, blocks: np.ndarray) -> list[float]:
    name = "s" + uuid.uuid4().hex
    outlet = samples_outlet(name, array)
    command = [sys.executable, "-c", FORWARDER, name]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child,
        zmq.Context() as context,
        context.socket(zmq.SUB) as inlet,
    ):
        try:
            inlet.rcvtimeo = 30_000
            inlet.subscribe("")
            inlet.connect(f"tcp://127.0.0.1:{int(child.stdout.readline())}")
            time.sleep(1)
            return round_trips(outlet, blocks, lambda _: inlet.recv())
        finally:
            child.terminate()


def run() -> Iterator[Figure]:
    raw = squid_raw(BLOCKS / 100)
    array, blocks = rtmeg.array_from_info(raw.info), raw.get_data().T.reshape(-1, 10, 306).copy()
    ours: list[float] = []
    floor: list[float] = []
    for _ in range(ROUNDS):
        ours += _ours(array, blocks)[SETTLING:]
        floor += _forwarded(array, blocks)[SETTLING:]
    for label, share, within in (("median", 50, 2.5), ("p99", 99, None)):
        beside = ("a bare forwarder", np.percentile(floor, share))
        yield Figure(label, np.percentile(ours, share), "s", floor=beside, within=within)
    slow, theirs = (100 * np.mean(np.array(trips) >= SLOW) for trips in (ours, floor))
    yield Figure("blocks that take 8 ms or more", slow, "%", at_most=theirs + 0.5)
    yield Figure("the same for the forwarder", theirs, "%")
