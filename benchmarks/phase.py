"""Phase-locked pulses: their error on a real mu rhythm beside meegkit's, and their timing over LSL."""

import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from benchmarks.figures import DATA, Figure
from rtmeg.outputs.lsl import load_pylsl, samples_outlet
from tests.support import phase
from tests.support.running import COMMAND, write

SECONDS, LEAD = 18, 0.01
CONFIG = '[source]\ndriver = "lsl"\nname = "{0}"\ntimestamps = false\n'
CONFIG += '[outputs]\nlsl = ["pulses"]\nname = "{0}"\n'
CONFIG += f'[phase]\nchannels = ["C3"]\ntarget = 0\nlead = {LEAD}\ninterval = 0.15\narmed = true\n'
# The least that a sender can do: sleep until a time, and push a marker that is stamped with it.
BARE = """
import sys, time, pylsl
outlet = pylsl.StreamOutlet(pylsl.StreamInfo(sys.argv[1], "Markers", 1, 0, "string", "bare"))
while True:
    due = pylsl.local_clock() + 0.07
    time.sleep(0.07)
    outlet.push_sample(["0"], due)
"""


def _markers(name: str) -> np.ndarray:
    """When each marker came, and its stamp, as two rows."""
    lsl, heard = load_pylsl(), []
    inlet = lsl.StreamInlet(lsl.resolve_byprop("name", name, timeout=120)[0])
    inlet.open_stream()
    end = time.monotonic() + SECONDS
    while time.monotonic() < end:
        if stamp := inlet.pull_sample(0.5)[1]:
            heard.append((lsl.local_clock(), stamp))
    inlet.close_stream()
    return np.array(heard).T


def _bare_spread(name: str) -> float:
    with subprocess.Popen([sys.executable, "-c", BARE, name]) as child:
        try:
            came, stamps = _markers(name)
        finally:
            child.terminate()
    return np.percentile(came - stamps, 95)


def _accuracy() -> Iterator[Figure]:
    from meegkit.phase import ECHT

    samples = 1e-6 * loadmat(DATA / "rhythms" / "mu_eeg.mat")["data"].reshape(1, -1)
    results = phase.follow(samples, 1000, baseline=[0, 60], hop=0.01)
    rows, true = phase.columns(results), phase.analytic(samples, 1000)
    ours = np.abs(phase.errors(true[rows["sample"]], rows["phase"])).mean()
    some, peers = rows["sample"][::10], []
    for window, order in product((250, 500, 1000), (1, 2)):  # the best of these counts
        windows = samples[0, some + np.arange(1 - window, 1)[:, None]]
        ends = ECHT(8, 13, 1000, filt_order=order).fit_transform(windows)[-1]
        peers.append(np.abs(phase.errors(true[some], np.angle(ends))).mean())
    yield Figure("error at all times", ours, "°", ("meegkit's ECHT", min(peers)), at_most=32)
    yield Figure("expected error", np.degrees(rows["uncertainty"].mean()), "°")
    errors = phase.errors(true[phase.pulses(results, len(true))], np.pi)
    yield Figure("error at the pulses", np.abs(errors).mean(), "°", at_most=20)
    yield Figure("bias at the pulses", abs(phase.bias(errors)), "°", at_most=5)
    yield Figure("pulses", len(errors) / (len(true) / 1000 - 60), "/s", at_least=0.7)


def _timing() -> Iterator[Figure]:
    """A marker should come `LEAD` before the outlet has the peak of its 10 Hz wave."""
    lsl, name = load_pylsl(), "s" + uuid.uuid4().hex
    outlet = samples_outlet(name, phase.build(1000).array)
    wave = 1e-4 * np.cos(2 * np.pi * np.arange(20_000) / 100) + 0.01 * phase.rhythm(
        20, 1000, peak=0
    )
    began, over = lsl.local_clock(), threading.Event()

    def send() -> None:
        stop = 10
        while not over.wait(began + (stop - 1) / 1000 - lsl.local_clock()):
            outlet.push_chunk(wave[0, (stop - 10) % 20_000 :][:10, None].copy())
            stop += 10

    sender = threading.Thread(target=send)
    with tempfile.TemporaryDirectory() as folder:
        config, out = write(Path(folder) / "c.toml", CONFIG.format(name)), Path(folder) / "o"
        command = [*COMMAND, "run", config, "--headless", "--out", out]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
            sender.start()
            try:
                came, stamps = _markers(f"{name}-pulses")
            finally:
                child.terminate()
                over.set()
        dropped = (out / "events.tsv").read_text("utf-8").count("\tdropped\t")
    floor = "a bare sender", _bare_spread(f"{name}-bare")
    off, late = came + LEAD - stamps, (came + LEAD - began + 0.05) % 0.1 - 0.05
    for label, times in ("their stamps", off), ("the wave's peak", late - np.median(late)):
        spread = np.percentile(np.abs(times), 95)
        yield Figure(f"spread about {label}, p95", spread, "s", floor=floor, at_most=1e-3)
    yield Figure("delay after the wave's peak, median", np.median(late), "s")
    yield Figure("dropped", 100 * dropped / (dropped + len(came)), "%")


def run() -> Iterator[Figure]:
    yield from _accuracy()
    yield from _timing()
