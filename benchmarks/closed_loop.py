"""The closed-loop example: a simulated rhythm out through LSL, and its feedback back."""

import runpy
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure
from benchmarks.relay import relay_latencies
from tests.support.running import Live

EXAMPLES = Path(__file__).parents[1] / "examples"


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        arguments = "run", EXAMPLES / "closed_loop.toml", "--headless", "--out", Path(name) / "out"
        with Live(name, *arguments):
            learnt, sample, step = runpy.run_path(str(EXAMPLES / "closed_loop.py"))[
                "main"
            ]().values()
    relay = ("bare three-hop relay", np.median(relay_latencies(202, 0.01, 300)))
    yield Figure("rhythm after training", learnt, "× its start", at_least=1.5)
    yield Figure("a sample to its feedback", sample / 1e3, "s", floor=relay)
    yield Figure(
        "a step to half its feedback", step / 1e3, "s", floor=("the envelope's delay", 0.1)
    )
