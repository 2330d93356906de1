import os
import subprocess
import sys
import threading
import uuid
from pathlib import Path
from xml.etree.ElementTree import fromstring

import mne
import numpy as np
import pytest

from hardware_drivers.lsl import LslDriver
from hardware_drivers.lsl.metadata import describe
from hardware_drivers.lsl.samples import SampleReader
from rtmeg import SSS, Chain, array_from_info
from rtmeg.sensors.units import channel_meaning
from tests.support import scenes
from tests.support.devices import refusal
from tests.support.running import Live, rows, wait_until, write

PLAYER = """
import sys
from mne_lsl.player import PlayerLSL
player = PlayerLSL(sys.argv[1], chunk_size=10, name=sys.argv[2]).start()
sys.stdin.read()
player.stop()
"""


@pytest.fixture
def pylsl():
    assert Path(os.environ["LSLAPICFG"]).is_file()
    import pylsl

    return pylsl


def outlet(pylsl, name, channels):
    info = pylsl.StreamInfo(name, "MEG", len(channels), 1000, "float32", name)
    parent = info.desc().append_child("channels")
    for fields in channels:
        node = parent.append_child("channel")
        for key, value in fields.items():
            node.append_child_value(key, value)
    return pylsl.StreamOutlet(info)


def test_mne_lsls_player_arrives_unchanged_and_sss_runs_from_its_metadata(pylsl, tmp_path):
    info, name = scenes.squid_info(), uuid.uuid4().hex
    samples = scenes.sensor_noise(info, 500, np.random.default_rng(0))
    mne.io.RawArray(samples, info).save(tmp_path / "a_raw.fif", fmt="double")
    driver = LslDriver(LslDriver.Settings(name=name, timeout=120))
    with subprocess.Popen(
        [sys.executable, "-c", PLAYER, tmp_path / "a_raw.fif", name], stdin=subprocess.PIPE
    ):
        array = driver.open()
        chunks = [wait_until(lambda: driver.read(1))]
        while sum(chunk.data.shape[1] for chunk in chunks) < 1200:
            chunks.append(wait_until(lambda: driver.read(1)))
        driver.close()
    received = np.hstack([chunk.data for chunk in chunks])
    [first] = np.flatnonzero(samples[0] == received[0, 0])
    np.testing.assert_array_equal(
        received, samples[:, (first + np.arange(received.shape[1])) % 500]
    )
    assert not any(chunk.lost for chunk in chunks)
    info["dev_head_t"] = None
    ours, theirs = (Chain(a, [SSS((0, 0, 0))])(samples) for a in (array, array_from_info(info)))
    assert np.linalg.norm(ours - theirs) < 1e-4 * np.linalg.norm(theirs)


def test_a_fieldline_stream_is_recorded_with_its_gap_and_markers(pylsl, tmp_path):
    name = uuid.uuid4().hex
    opm = {"label": "00:01:50", "type": "mag", "unit": "fT", "calibration": "6.6e-17"}
    data = outlet(pylsl, name, [opm, {"label": "00:00:0", "type": "misc", "unit": "V"}])
    markers = pylsl.StreamOutlet(
        pylsl.StreamInfo(name + "m", "Markers", 1, 0, "string", name + "m")
    )
    text = f'[source]\ndriver = "lsl"\nname = "{name}"\nmarkers = ["{name}m"]\ntimeout = 60\n'
    text += "[runtime]\nstall = 60"
    with Live(
        tmp_path,
        "run",
        write(tmp_path / "c.toml", text),
        "--headless",
        "--duration",
        1,
        "--out",
        tmp_path / "o",
    ) as live:
        wait_until(lambda: data.have_consumers() and markers.have_consumers())
        live.status(lambda status: status["state"] == "running")
        start = pylsl.local_clock()
        markers.push_sample(["go"], start + 0.8)
        for first in (*range(0, 400, 50), *range(450, 1000, 50)):
            data.push_chunk(
                [[n, 1.0] for n in range(first, first + 50)], start + (first + 49) / 1000
            )
            if first < 950:
                live.status(lambda status, first=first: status["sample"] >= first + 50)
        live.finish()
    expected = np.arange(1000) * 1e-15
    expected[400:450] = 0
    np.testing.assert_array_equal(
        mne.io.read_raw_fif(tmp_path / "o" / "acquired_raw.fif").get_data()[0], expected
    )
    gap, marker = rows(tmp_path / "o" / "events.tsv")
    assert (gap["kind"], gap["sample"], gap["length"], marker["value"]) == (
        "gap",
        "400",
        "50",
        "go",
    )
    assert int(marker["sample"]) == pytest.approx(800, abs=10)


def test_a_chunk_that_arrives_in_two_parts_is_read_whole(pylsl, monkeypatch):
    monkeypatch.setattr("hardware_drivers.lsl.samples._REST_SECONDS", 60.0)
    monkeypatch.setattr("hardware_drivers.lsl.samples._STEADY", 1)
    name, sent = uuid.uuid4().hex, np.arange(26, dtype="f4").reshape(13, 2)
    sender = outlet(pylsl, name, [{}, {}])
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", name, timeout=60)[0], recover=False)
    inlet.open_stream(60)
    reader = SampleReader(inlet, np.array([1.0, 0.5]))
    sender.push_chunk(sent)
    wait_until(lambda: inlet.samples_available() == 13)
    first, _ = reader.pull(60)
    sender.push_chunk(sent[:6])
    rest = threading.Timer(0.05, sender.push_chunk, [sent[6:], 100.0])
    rest.start()
    second, stamps = reader.pull(60)
    rest.join()
    np.testing.assert_array_equal([first.T, second.T], [sent * [1, 0.5]] * 2)
    assert stamps[-1] == pytest.approx(100) and reader.pull(0.0)[0].shape == (2, 0)


def test_a_missing_stream_is_reported_with_those_seen(pylsl):
    name = uuid.uuid4().hex
    present = outlet(pylsl, name, [{}])
    # A busy computer may not hear of the stream within one search.
    said = wait_until(lambda: name in (text := refusal("lsl", name="absent", timeout=0.1)) and text)
    assert said.startswith('No LSL streams have name "absent"')
    assert not present.have_consumers()


def test_the_configs_unit_does_not_scale_a_trigger():
    xml = "<info><channel_count>2</channel_count><nominal_srate>100</nominal_srate></info>"
    array, scales = describe(fromstring(xml), "pT", ["CH2"])
    assert (array.kinds, scales.tolist()) == (("mag", "stim"), [1e-12, 1])


def test_labels_that_repeat_are_numbered():
    channels = "<channel><label>AUX</label></channel>" * 2
    xml = "<info><channel_count>2</channel_count><nominal_srate>100</nominal_srate>"
    array, _ = describe(
        fromstring(f"{xml}<desc><channels>{channels}</channels></desc></info>"), "V"
    )
    assert array.names == ("AUX-0", "AUX-1") and "numbered" in array.notes[0]


@pytest.mark.parametrize(
    ("spelling", "factor"),
    [("fT", 1e-15), ("picotesla", 1e-12), ("µT", 1e-6), ("Tesla", 1), ("-15", 1e-15)],
)
def test_units_in_every_spelling(spelling, factor):
    assert channel_meaning("MAG", spelling, None) == ("mag", "T", factor)
