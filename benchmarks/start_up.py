"""How soon the command answers, with its kernels compiled."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from statistics import median

import rtmeg
from benchmarks.figures import Figure, seconds
from tests.support.running import Live
from tests.support.running import run as command


def _first_result() -> float:
    with tempfile.TemporaryDirectory() as name:
        started = time.monotonic()
        with Live(name, "demo", "--headless") as live:
            next(iter(rtmeg.subscribe("dipole", address=live.address, timeout=120)))
            return time.monotonic() - started


def run() -> Iterator[Figure]:
    ours, bare, libraries = seconds(
        lambda: command("--help"),
        lambda: subprocess.run([sys.executable, "-c", "import numpy"]),
        lambda: subprocess.run([sys.executable, "-c", "import numba, scipy.linalg, pydantic, zmq"]),
    )
    yield Figure("rtmeg --help", ours, "s", ("import numpy", bare), within=3)
    first = median([_first_result() for _ in range(4)][1:])
    yield Figure(
        "the demo's first dipole",
        first,
        "s",
        floor=("importing its libraries", libraries),
        at_most=4,
    )
