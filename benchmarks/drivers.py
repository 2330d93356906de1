"""What each driver costs: 384 channels at 1.5 kHz, or a serial line at its full rate."""

import multiprocessing
import time
from collections.abc import Iterator
from contextlib import closing
from multiprocessing.queues import SimpleQueue

import numpy as np

from benchmarks.figures import Figure
from rtmeg import SensorArray
from rtmeg.drivers import make_driver
from rtmeg.emulators import find_emulator

SECONDS = 5
# Channels and rate. The serial ones fill 115200 baud on each port.
LOADS = {
    "lsl": (384, 1500),
    "fieldtrip": (384, 1500),
    "neuro1": (384, 1500),
    "qzfm": (4, 1150),
    "qtfm": (4, 400),
    "qtfm-gen1": (4, 720),
    "serial": (2, 500),
    "serial-binary": (2, 550),
}


def _serve(device: str, sources: SimpleQueue) -> None:
    count, sfreq = LOADS[device]
    emulator = find_emulator(device)(SensorArray.create([f"S{n}" for n in range(count)], sfreq), 0)
    sources.put(emulator.source)
    block = 1e-11 * np.random.default_rng(0).standard_normal((count, sfreq // 100))
    start = time.monotonic()
    for n in range(100 * 120):
        time.sleep(max(0.0, start + n * block.shape[1] / sfreq - time.monotonic()))
        emulator.send(block)


def run() -> Iterator[Figure]:
    spawn = multiprocessing.get_context("spawn")
    for device in LOADS:
        sources = spawn.SimpleQueue()
        server = spawn.Process(target=_serve, args=(device, sources), daemon=True)
        server.start()
        try:
            source = sources.get() | ({"startup": False} if device == "qzfm" else {})
            with closing(make_driver(source.pop("driver"), source)) as driver:
                sfreq, count = driver.open().sfreq, 0
                started = time.process_time()
                while count < SECONDS * sfreq:
                    chunk = driver.read(1)
                    count += chunk.data.shape[1] if chunk else 0
                share = 100 * (time.process_time() - started) / SECONDS
        finally:
            server.kill()
        yield Figure(f"{device}, {LOADS[device][0]} channels", share, "% of a core", at_most=15)
