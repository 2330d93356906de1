"""A live run, read by a real client of each output."""

import json
import os
import socket
import subprocess
import sys
import uuid
from pathlib import Path

import mne
import numpy as np
import pylsl
import pytest
from pythonosc.osc_message import OscMessage

import rtmeg
from hardware_drivers.simulator import Simulation
from tests.support.running import Live, rows, wait_until, write

ROOT = Path(__file__).parents[3]
READER = """
import json, sys, time
from mne_lsl.stream import StreamLSL
stream = StreamLSL(5, name=sys.argv[1]).connect(timeout=60)
while stream.n_new_samples < 20:
    time.sleep(0.01)
channel = stream.info["chs"][7]
found = [channel["loc"].tolist(), channel["coil_type"], stream.get_channel_types()]
found.append(stream.get_channel_units()[7])
print(json.dumps([*found, stream.get_data(0.02)[0][7].tolist()]))
stream.disconnect()
"""
CONFIG = """
[source]
driver = "simulator"
sensors = 12
sfreq = 250
[dipole]
[feedback]
channels = ["OPM0"]
band = [8, 12]
max_age = 5
[feedback.protocol]
blocks = [["baseline", 1.5], ["training", 300]]
[[stage]]
name = "mine"
use = "mine.py:mean"
[record]
clean = true
[outputs]
lsl = ["feedback", "dipole", "markers", "clean"]
"""


def inlet(name):
    opened = pylsl.StreamInlet(pylsl.resolve_byprop("name", name, timeout=60)[0])
    opened.open_stream(60)
    return opened


def test_every_output_reaches_its_client(tmp_path):
    assert Path(os.environ["LSLAPICFG"]).is_file()
    name = "t" + uuid.uuid4().hex
    write(tmp_path / "mine.py", "def mean(window, sfreq):\n    return window.mean()")
    with socket.socket(type=socket.SOCK_DGRAM) as osc:
        osc.bind(("127.0.0.1", 0))
        osc.settimeout(60)
        text = f'{CONFIG}name = "{name}"\nosc = "127.0.0.1:{osc.getsockname()[1]}"'
        out = tmp_path / "out"
        with Live(
            tmp_path, "run", write(tmp_path / "c.toml", text), "--headless", "--out", out
        ) as live:
            live.status()
            stimulus = subprocess.Popen(
                [sys.executable, ROOT / "examples" / "stimulus.py"], stdout=subprocess.PIPE
            )
            inlets = {
                topic: inlet(f"{name}-{topic}") for topic in ("feedback", "dipole", "markers")
            }
            live.command("marker", "µ <go>")
            wait_until(lambda: inlets["markers"].pull_sample(1)[0] == ["µ <go>"])
            wait_until(lambda: inlets["markers"].pull_sample(1)[0] == ["reward"])
            heard = {
                topic: dict(
                    zip(
                        inlets[topic].info().get_channel_labels(),
                        inlets[topic].pull_sample(60)[0],
                        strict=True,
                    )
                )
                for topic in ("feedback", "dipole")
            }
            wire = next(iter(rtmeg.subscribe("feedback", address=live.address, timeout=60)))
            read = subprocess.run(
                [sys.executable, "-c", READER, f"{name}-clean"], capture_output=True, text=True
            )
            live.interrupt()
            assert b"#" in stimulus.communicate(timeout=60)[0]
        message = wait_until(
            lambda: (m := OscMessage(osc.recv(999))).address == f"/{name}/feedback" and m
        )

    def logged(file, sample):
        return next(row for row in rows(out / file) if int(row["sample"]) == sample)

    assert heard["dipole"]["x"] == float(logged("dipoles.tsv", heard["dipole"]["sample"])["x"])
    for found in (heard["feedback"], wire.header):
        row = logged("feedback.tsv", found["sample"])
        assert found["value"] == float(row["value"]) and 0 < found["age"] <= float(row["age"])
    value = float(logged("feedback.tsv", message.params[-2])["value"])
    assert message.params[0] == pytest.approx(value, rel=1e-6, abs=0)
    loc, coil, kinds, unit, samples = json.loads(read.stdout.splitlines()[-1])
    array = Simulation(sensors=12).array
    np.testing.assert_allclose(loc, array.loc[7], atol=1e-7)
    assert (coil, kinds, unit) == (2000, list(array.kinds), [112, 0])
    assert np.isin(samples, mne.io.read_raw_fif(out / "clean_raw.fif").get_data()[7]).all()
    assert rows(out / "stage_mine.tsv") and (out / "inputs" / "mine.py").exists()


def test_the_simulated_rhythm_learns_from_its_feedback(tmp_path):
    examples = ROOT / "examples"
    text = (examples / "closed_loop.toml").read_text(encoding="utf-8")
    # Other tests share the cores, so late values must count too.
    text = text.replace("[feedback]\n", "[feedback]\nmax_age = 60\n") + "[runtime]\nmax_lag = 60"
    config = write(tmp_path / "c.toml", text)
    with Live(tmp_path, "run", config, "--headless", "--out", tmp_path / "out"):
        done = subprocess.run(
            [sys.executable, examples / "closed_loop.py"], capture_output=True, text=True
        )
    assert done.returncode == 0, done.stderr
    learnt, *delays = (float(line.rpartition(" ")[2]) for line in done.stdout.splitlines())
    assert learnt > 1.2 and delays[0] > 0 and delays[1] > 0
