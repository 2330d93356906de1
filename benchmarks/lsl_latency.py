"""From an LSL outlet to cleaned data at an LSL inlet: 306 channels in blocks of 10 ms, with SSS."""

import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure
from benchmarks.relay import relay_latencies
from rtmeg import array_from_info
from rtmeg.outputs.lsl import load_pylsl, samples_outlet
from tests.support import scenes
from tests.support.running import COMMAND, write

BLOCKS = 1000
CONFIG = '[source]\ndriver = "lsl"\nname = "{0}"\ntimestamps = false\n[head]\norigin = [0, 0, 0]\n'
CONFIG += '[[clean]]\nstep = "sss"\n[outputs]\nlsl = ["clean"]\nname = "{0}"'
# mne-lsl's inlet and outlet, which are quicker than its polling StreamLSL.
PEER = """
import sys, mne
from mne_lsl.lsl import StreamInfo, StreamInlet, StreamOutlet, resolve_streams
inlet = StreamInlet(resolve_streams(60, sys.argv[1])[0])
inlet.open_stream()
info = inlet.get_sinfo().get_channel_info()
basis, inverse, _, count = mne.preprocessing.compute_maxwell_basis(
    info, (0, 0, 0), coord_frame="meg", verbose="error"
)
matrix = (basis[:, :count] @ inverse[:count]).T
outlet = StreamOutlet(StreamInfo(sys.argv[1] + "-clean", "MEG", 306, 1000, "float64", "peer"))
while True:
    outlet.push_chunk(inlet.pull_chunk(60, 10)[0] @ matrix)
"""


def _round_trips(name: str, command: list) -> np.ndarray:
    info, pylsl = scenes.squid_info(), load_pylsl()
    outlet = samples_outlet(name, array_from_info(info))
    blocks = (
        scenes.sensor_noise(info, 1000, np.random.default_rng(0)).T.reshape(100, 10, 306).copy()
    )
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
        try:
            inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"{name}-clean", timeout=120)[0])
            inlet.open_stream()
            time.sleep(2)
            trips = []
            for n in range(BLOCKS):
                started = time.perf_counter()
                outlet.push_chunk(blocks[n % 100])
                assert len(inlet.pull_chunk(30, 10, as_numpy=True)[1]) == 10
                trips.append(time.perf_counter() - started)
                time.sleep(max(0.0, 0.01 - trips[-1]))
            inlet.close_stream()
        finally:
            child.terminate()
    return np.array(trips[100:])


def run() -> Iterator[Figure]:
    first, second = ("s" + uuid.uuid4().hex for _ in range(2))
    with tempfile.TemporaryDirectory() as name:
        config = write(Path(name) / "c.toml", CONFIG.format(first))
        ours = _round_trips(
            first, [*COMMAND, "run", config, "--headless", "--out", Path(name) / "o"]
        )
    peer = _round_trips(second, [sys.executable, "-c", PEER, second])
    relay = relay_latencies(306, 0.01, 600)
    for label, share in (("median", 50), ("p99", 99)):
        value, theirs, floor = (np.percentile(trips, share) for trips in (ours, peer, relay))
        yield Figure(label, value, "s", ("mne-lsl and MNE's matrix", theirs), ("bare relay", floor))
