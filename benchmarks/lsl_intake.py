"""From a push of 10 samples of 306 channels into LSL to a block, beside a bare pull into a buffer.

Two streams take turns every 10 ms, so that each read finds the caches cold and the same load.
"""

import multiprocessing
import time
import uuid
from collections.abc import Iterator
from contextlib import closing
from multiprocessing.synchronize import Event

import numpy as np

from benchmarks.figures import Figure
from hardware_drivers.lsl import LslDriver
from rtmeg import SensorArray
from rtmeg.acquire.intake import Intake
from rtmeg.outputs.lsl import load_pylsl, samples_outlet

BLOCKS = 500


def _send(name: str, go: Event) -> None:
    """Each sample holds the time of its push."""
    names = [*(f"M{n}" for n in range(305)), "STI101"]
    array = SensorArray.create(names, 500, ["mag"] * 305 + ["stim"])
    outlets = [samples_outlet(name + ending, array) for ending in ("", "-bare")]
    block, now = np.zeros((10, 306)), load_pylsl().local_clock
    go.wait()
    start = now()
    for n in range(2 * BLOCKS):
        time.sleep(max(0.0, start + n * 0.01 - now()))
        block[:, 0] = now()
        outlets[n % 2].push_chunk(block, start + n * 0.01)
    time.sleep(60)


def run() -> Iterator[Figure]:
    lsl, spawn, name = load_pylsl(), multiprocessing.get_context("spawn"), uuid.uuid4().hex
    go, ours, bare, buffer = spawn.Event(), [], [], np.empty((10, 306))
    sender = spawn.Process(target=_send, args=(name, go), daemon=True)
    sender.start()
    try:
        with closing(LslDriver(LslDriver.Settings(name=name, timeout=60))) as driver:
            intake = Intake(driver.open())
            inlet = lsl.StreamInlet(lsl.resolve_byprop("name", f"{name}-bare", timeout=60)[0])
            inlet.open_stream()
            go.set()
            for n in range(1, BLOCKS + 1):
                while intake.position < 10 * n and (chunk := driver.read(10)):
                    block = intake.take(chunk)
                    ours.append(lsl.local_clock() - block.data[0, -1])
                inlet.pull_chunk(10, 10, buffer)
                bare.append(lsl.local_clock() - buffer[0, 0])
            inlet.close_stream()
    finally:
        sender.kill()
    floor = ("a bare pull", float(np.median(bare)))
    yield Figure("push to block, median", float(np.median(ours)), "s", floor=floor, within=1.5)
    yield Figure("blocks for each chunk sent", len(ours) / BLOCKS, "")
