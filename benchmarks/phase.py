"""Phase-locked pulses: their error on a real mu rhythm beside meegkit's, and their timing over LSL."""

import subprocess
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from benchmarks.figures import DATA, Figure
from rtmeg.outputs.lsl import load_pylsl, samples_outlet
from tests.support import phase
from tests.support.running import COMMAND, write

SECONDS, LEAD = 25, 0.01
CONFIG = '[source]\ndriver = "lsl"\nname = "{0}"\ntimestamps = false\n'
CONFIG += '[outputs]\nlsl = ["pulses"]\nname = "{0}"\n'
CONFIG += f'[phase]\nchannels = ["C3"]\ntarget = 0\nlead = {LEAD}\ninterval = 0.15\narmed = true\n'


def _accuracy() -> Iterator[Figure]:
    from meegkit.phase import ECHT

    samples = 1e-6 * loadmat(DATA / "rhythms" / "mu_eeg.mat")["data"].reshape(1, -1)
    results = phase.follow(samples, 1000, baseline=[0, 60], hop=0.01)
    rows, true = phase.columns(results), phase.analytic(samples, 1000)
    ours = np.abs(phase.errors(true[rows["sample"]], rows["phase"])).mean()
    some, peers = rows["sample"][::10], []
    for window in (250, 500, 1000):  # the best of these counts
        windows = samples[0, some + np.arange(1 - window, 1)[:, None]]
        ends = ECHT(8, 13, 1000, filt_order=1).fit_transform(windows)[-1]
        peers.append(np.abs(phase.errors(true[some], np.angle(ends))).mean())
        ends = ECHT(8, 13, 1000, filt_order=2).fit_transform(windows)[-1]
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

    sender, heard = threading.Thread(target=send), []
    with tempfile.TemporaryDirectory() as folder:
        config, out = write(Path(folder) / "c.toml", CONFIG.format(name)), Path(folder) / "o"
        command = [*COMMAND, "run", config, "--headless", "--out", out]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
            sender.start()
            try:
                inlet = lsl.StreamInlet(
                    lsl.resolve_byprop("name", f"{name}-pulses", timeout=120)[0]
                )
                inlet.open_stream()
                end = time.monotonic() + SECONDS
                while time.monotonic() < end:
                    if stamp := inlet.pull_sample(0.5)[1]:
                        heard.append((lsl.local_clock() + LEAD, stamp))
                inlet.close_stream()
            finally:
                child.terminate()
                over.set()
        dropped = (out / "events.tsv").read_text("utf-8").count("\tdropped\t")
    arrivals, stamps = np.array(heard).T
    yield Figure(
        "off their stamps, p95", np.percentile(abs(arrivals - stamps), 95), "s", at_most=1e-3
    )
    late = (arrivals - began + 0.05) % 0.1 - 0.05
    yield Figure("after the wave's peak, median", np.median(late), "s")
    yield Figure(
        "spread about that, p95", np.percentile(abs(late - np.median(late)), 95), "s", at_most=1e-3
    )
    yield Figure("dropped", 100 * dropped / (dropped + len(heard)), "%")


def run() -> Iterator[Figure]:
    yield from _accuracy()
    yield from _timing()
