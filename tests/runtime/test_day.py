"""A whole day against `rtmeg emulate`, and every run of it replayed."""

import json
import os
import shutil
import socket
import subprocess
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import mne
import numpy as np
import pytest

import rtmeg
from rtmeg import InputError
from rtmeg.config.model import Config
from rtmeg.folder.config_file import load_config, save_config
from rtmeg.folder.naming import todays_room
from rtmeg.folder.run_folder import read_array
from rtmeg.jobs.cleaning import build_chain
from rtmeg.jobs.job import job_for_recording
from rtmeg.jobs.offline import process
from rtmeg.jobs.room import with_room
from tests.support.running import COMMAND, PATIENCE, Live, positions, rows, table, write

RATE = 250
SCENE = f'[source]\ndriver = "simulator"\nsensors = 16\nsfreq = {RATE}\ntrigger_period = 0.5\nblock = 0.04'
RIG = """
[source]
driver = "fieldtrip"
port = {port}
[head]
origin = [0.0, 0.0, 0.04]
radius = 0.08
[[clean]]
step = "gradiometry"
mode = "regression"
window = 2.0
[[clean]]
step = "hfc"
[[clean]]
step = "filter"
highpass = 4.0
[dipole]
window = 0.2
hop = 0.1
[evoked]
start = -0.04
stop = 0.2
[record]
clean = true
[runtime]
ring = 200
max_lag = 60
stall = 60
[day]
subject = 7
visit = "b"
room_serves = ["noise_cov"]
"""


@contextmanager
def plugged_in(folder, port):
    arguments = ["emulate", "fieldtrip", write(folder / "scene.toml", SCENE), "--port", str(port)]
    with subprocess.Popen(
        [*COMMAND, *arguments], stdout=subprocess.PIPE, env=os.environ | {"PYTHONUNBUFFERED": "1"}
    ) as rig:
        try:
            assert b"Emulating" in rig.stdout.readline()
            yield
        finally:
            rig.kill()


def seconds(live, amount):
    target = live.status()["sample"] + amount * RATE
    live.status(lambda status: status["sample"] >= target)


def typed(live, line):
    live.process.stdin.write(f"{line}\n".encode())
    live.process.stdin.flush()


def in_state(live, state):
    return live.status(lambda status: status["day"] and status["day"]["state"] == state)


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    folder = tmp_path_factory.mktemp("day")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    config, root = write(folder / "rig.toml", RIG.format(port=port)), folder / "runs"
    (root / "sub-7_ses-b_task-rest_run-04").mkdir(parents=True)
    arguments = "run", config, "--preview", "--headless", "--out", root
    first = plugged_in(folder, port)
    with first, Live(folder, *arguments, stdin=subprocess.PIPE) as live, live.process.stdin:
        assert in_state(live, "preview")["recording"] is None
        with rtmeg.subscribe("info", "event", address=live.address, timeout=PATIENCE) as heard:
            messages = iter(heard)
            info = next(message for message in messages if message.topic == "info")
            live.command("bad", info["array"]["names"][3])
            live.command("baseline", 1.5)
            began = next(m["sample"] for m in messages if m.header.get("kind") == "baseline")
        live.status(lambda status: status["sample"] > began)
        seconds(live, 6.5)
        assert len(list(root.rglob("*"))) == 1, "the preview saved something"
        with pytest.raises(InputError, match="No run"):
            live.command("end_run")

        live.command("empty_room", 1)
        live.command("record", 4)
        seconds(live, 2)
        live.command("end_run")
        live.status(lambda status: status["day"]["room"])

        typed(live, "task rest")
        live.command("marker", "before the press")
        seconds(live, 1)
        typed(live, "record 100")  # as far back as the empty room
        in_state(live, "recording")
        with pytest.raises(InputError, match="already"):
            live.command("record")
        live.command("notes", "=sleepy\tü")
        seconds(live, 2)
        live.command("next_run")
        seconds(live, 1.5)
        first.__exit__(None, None, None)
        live.status(lambda status: status["alarms"])
        with plugged_in(folder, port):
            live.status(lambda status: status["gaps"])
            seconds(live, 2)
            live.command("end_run")
            seconds(live, 0.5)
            live.command("task", "tones")
            live.command("record")
            seconds(live, 1.5)
            live.command("stop")
            live.finish()
    names = "sub-emptyroom_*", "*rest_run-05", "*rest_run-06", "sub-7_ses-b_task-tones_run-01"
    return [next(root.glob(name)) for name in names]


def summary(folder):
    return json.loads((folder / "run.json").read_text())


def events(folder, *kinds):
    return [event for event in rows(folder / "events.tsv") if event["kind"] in kinds]


def test_runs_say_who_and_what(day):
    room, first, second, _ = map(summary, day)
    assert [summary(run)["state"] for run in day] == ["complete"] * 4
    assert (room["subject"], room["task"], room["empty_room"], room["room"]) == (
        "emptyroom",
        "noise",
        True,
        None,
    )
    assert [first[key] for key in ("subject", "visit", "task", "run")] == ["7", "b", "rest", 5]
    assert (first["notes"], second["notes"], second["run"]) == ("=sleepy\tü", "", 6)
    assert (day[1] / first["room"]).resolve() == day[0].resolve()
    assert first["stages"]["dipole"]["latencies"]["count"] > 0


def test_a_run_holds_its_past_and_the_next_follows_at_once(day):
    for first, second in pairwise(map(summary, day[:3])):
        assert first["stream_start"] + first["samples"] == second["stream_start"]
    assert [event["value"] for event in events(day[1], "marker")] == ["before the press"]
    for run in day:
        for name in "acquired_raw.fif", "clean_raw.fif":
            assert mne.io.read_raw_fif(run / name).n_times == summary(run)["samples"]
        assert [e["sample"] for e in events(run, "bad") if e["source"] == "operator"] == ["0"]


def test_the_unplugging_is_a_gap_in_its_own_run_alone(day):
    assert [summary(run)["gaps"] for run in day] == [0, 0, 1, 0]
    assert [bool(events(run, "fault")) for run in day] == [False, False, True, False]
    (gap,) = events(day[2], "gap")
    skip = mne.io.read_raw_fif(day[2] / "acquired_raw.fif").annotations[0]
    expected = int(gap["sample"]), int(gap["length"])
    assert (RATE * skip["onset"], RATE * skip["duration"]) == pytest.approx(expected, abs=0.01)


def test_a_baseline_from_the_preview_holds_until_the_room_replaces_it(day):
    assert [(run / "before" / "dipole.npz").exists() for run in day] == [True, False, False, False]


def test_the_empty_room_is_the_noise_of_later_runs(day):
    stored = mne.read_cov(load_config(day[1] / "config.toml").dipole.noise_cov)
    cleaned = mne.io.read_raw_fif(day[0] / "clean_raw.fif").get_data(stored["names"])
    expected = np.cov(cleaned[:, -stored["nfree"] - 1 :])
    np.testing.assert_allclose(stored.data, expected, atol=1e-6 * abs(expected).max())
    assert stored["bads"][0] == events(day[0], "bad")[0]["value"]


def test_a_later_program_finds_the_room_and_removes_its_patterns(day, tmp_path, monkeypatch):
    date = summary(day[0])["visit"]  # midnight may have passed since
    monkeypatch.setattr("rtmeg.folder.naming.time", SimpleNamespace(strftime=lambda _: date))
    array = read_array(day[0])
    assert todays_room(day[0].parent, array) == day[0]
    assert todays_room(day[0].parent, replace(array, sfreq=500.0)) is None
    config = Config(clean=[{"step": "hfc"}], day={"room_serves": ["extended"]})
    served = with_room(config, day[0])
    assert "extended by" in build_chain(served, array).steps[0].describe()
    room = shutil.copytree(day[0], tmp_path / day[0].name)
    served = with_room(config, room)
    (room / "acquired_raw.fif").unlink()  # as when another host has recorded it
    assert with_room(config, room) == config
    (tmp_path / "run").mkdir()  # beside a room that cannot be copied
    save_config(served, tmp_path / "run" / "c.toml")
    assert f'"../{day[0].name}/acquired_raw.fif"' in (tmp_path / "run" / "c.toml").read_text()


@pytest.mark.parametrize("number", range(4))
def test_each_run_replays_to_the_same_numbers(day, number, tmp_path):
    run = day[number]
    process(job_for_recording(run), tmp_path)
    live, again = table(run / "dipoles.tsv"), table(tmp_path / "dipoles.tsv")
    assert len(live) > 10
    for column in "sample", "flags":
        np.testing.assert_array_equal(again[column], live[column])
    np.testing.assert_allclose(positions(again), positions(live), atol=1e-6)
    settled = summary(run)["samples"] - 0.1 * RATE
    told = (events(folder, "trigger", "marker") for folder in (run, tmp_path))
    first, second = ([e for e in found if int(e["sample"]) < settled] for found in told)
    assert first == second != []
    assert not events(tmp_path, "differs")
    averages = [mne.read_evokeds(folder / "evoked-ave.fif")[0] for folder in (run, tmp_path)]
    assert averages[0].nave == averages[1].nave
    np.testing.assert_allclose(averages[1].get_data("meg"), averages[0].get_data("meg"), atol=1e-17)


def test_a_replay_says_where_it_is_not_the_live_signal(day, tmp_path):
    copy = shutil.copytree(day[1], tmp_path / "run")
    (copy / "before" / "lead_in_raw.fif").unlink()
    warnings = process(job_for_recording(copy), tmp_path / "out")["warnings"]
    assert events(tmp_path / "out", "differs")[0]["sample"] == "0"
    assert any("not the live one" in warning for warning in warnings)
