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
from benchmarks.lsl_dipole import round_trips
from rtmeg import array_from_info
from rtmeg.outputs.lsl import load_pylsl, samples_outlet
from tests.support import scenes
from tests.support.running import COMMAND, write

ROUNDS, BLOCKS = 3, 700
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


def _pull(inlet) -> None:
    assert len(inlet.pull_chunk(30, 10, as_numpy=True)[1]) == 10


def _through(name: str, command: list) -> list[float]:
    info, pylsl = scenes.squid_info(), load_pylsl()
    outlet = samples_outlet(name, array_from_info(info))
    noise = scenes.sensor_noise(info, 10 * BLOCKS, np.random.default_rng(0))
    blocks = noise.T.reshape(BLOCKS, 10, 306).copy()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
        try:
            inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"{name}-clean", timeout=120)[0])
            inlet.open_stream()
            time.sleep(2)
            trips = round_trips(outlet, blocks, lambda _: _pull(inlet))
            inlet.close_stream()
        finally:
            child.terminate()
    return trips[100:]


def run() -> Iterator[Figure]:
    ours: list[float] = []
    peer: list[float] = []
    for _ in range(ROUNDS):
        first, second = ("s" + uuid.uuid4().hex for _ in range(2))
        with tempfile.TemporaryDirectory() as name:
            config, out = write(Path(name, "c.toml"), CONFIG.format(first)), Path(name, "out")
            ours += _through(first, [*COMMAND, "run", config, "--headless", "--out", out])
        peer += _through(second, [sys.executable, "-c", PEER, second])
    for label, share, within in (("median", 50, 1.0), ("p99", 99, None)):
        beside = ("mne-lsl and MNE's matrix", np.percentile(peer, share))
        yield Figure(label, np.percentile(ours, share), "s", beside, within=within)
