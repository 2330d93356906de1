import json
import os

import mne
import numpy as np
import pytest

import rtmeg
from tests.support import scenes
from tests.support.running import Live, alive, positions, rows, run, table, wait_until, write

CONFIG = """
[head]
origin = [0.0, -0.005, -0.01]
[[clean]]
step = "gradiometry"
window = 1.0
[[clean]]
step = "sss"
window = 1.0
[[clean]]
step = "filter"
highpass = 5
[dipole]
baseline = [1.5, 2.5]
[mvar]
components = 8
[record]
clean = true
[runtime]
max_lag = 600  # a busy machine must not skip the windows that are compared
"""


def test_live_replay_and_process_agree(recording, tmp_path):
    config, live, batch = write(tmp_path / "c.toml", CONFIG), tmp_path / "live", tmp_path / "batch"
    run("process", recording, "--config", config, "--out", batch)
    with Live(
        tmp_path, "replay", recording, "--config", config, "--headless", "--out", live
    ) as replay:
        heard = list(rtmeg.subscribe("dipole", address=replay.address, timeout=120))
        replay.finish()
    dipoles = table(live / "dipoles.tsv")
    assert dipoles["sample"].tolist() == list(range(2549, 5000, 50)) == [m["sample"] for m in heard]
    assert dipoles["x"].tolist() == [message["x"] for message in heard]
    np.testing.assert_array_equal(dipoles["time"], dipoles["sample"] / 1000)
    assert np.median(np.linalg.norm(positions(dipoles) - scenes.SOURCE, axis=1)) < 3e-3
    for name in ("dipoles.tsv", "synchrony.tsv"):
        ours, theirs = table(live / name), table(batch / name)
        for key in ours.dtype.names:
            np.testing.assert_allclose(
                ours[key], theirs[key], atol=1e-5 * np.abs(theirs[key]).max()
            )
    for folder in (live, batch):
        triggers = [
            (e["sample"], e["value"]) for e in rows(folder / "events.tsv") if e["kind"] == "trigger"
        ]
        assert triggers == [("2500", "3"), ("4000", "7")]
    original, acquired = (
        mne.io.read_raw_fif(recording),
        mne.io.read_raw_fif(live / "acquired_raw.fif"),
    )
    np.testing.assert_array_equal(acquired.get_data(), original.get_data())
    assert acquired.get_channel_types() == original.get_channel_types()
    np.testing.assert_array_equal(
        *([ch["loc"] for ch in r.info["chs"][:201]] for r in (acquired, original))
    )
    np.testing.assert_allclose(
        *(mne.io.read_raw_fif(f / "clean_raw.fif").get_data() for f in (live, batch)), atol=1e-17
    )
    summary = json.loads((live / "run.json").read_text())
    assert (summary["state"], summary["samples"], summary["stages"]["dipole"]["skipped"]) == (
        "complete",
        5000,
        0,
    )


@pytest.mark.parametrize("name", ["vectorview_empty_room_raw.fif", "ctf_references_raw.fif"])
def test_real_recordings_replay_into_the_window_with_no_config(data, tmp_path, name):
    output = run("replay", data / "squid" / name, "--out", tmp_path / "out").stdout
    assert "this chain was chosen" in output
    assert np.isfinite(table(tmp_path / "out" / "dipoles.tsv")["gof"]).all()
    assert np.isfinite(table(tmp_path / "out" / "synchrony.tsv")["s"]).all()
    stages = json.loads((tmp_path / "out" / "run.json").read_text())["stages"]
    assert (stages["display"]["state"], stages["display"]["restarts"]) == ("ready", 0)
    original = mne.io.read_raw_fif(data / "squid" / name, allow_maxshield="yes")
    acquired = mne.io.read_raw_fif(tmp_path / "out" / "acquired_raw.fif")
    np.testing.assert_array_equal(acquired.get_data(), original.get_data())
    assert acquired.compensation_grade == original.compensation_grade
    assert [p["desc"] for p in acquired.info["projs"]] == [
        p["desc"] for p in original.info["projs"]
    ]


def test_without_a_screen_the_demo_says_so_and_runs(tmp_path):
    environment = {
        k: v
        for k, v in os.environ.items()
        if k not in ("QT_QPA_PLATFORM", "DISPLAY", "WAYLAND_DISPLAY")
    }
    done = run("demo", "--duration", 2.5, "--out", "out", env=environment, cwd=tmp_path)
    assert "without a window" in done.stderr
    assert "shielding" in done.stdout
    assert json.loads((tmp_path / "out" / "run.json").read_text())["shielding"] > 40
    assert len(table(tmp_path / "out" / "dipoles.tsv")) == 49


def test_two_runs_coexist_and_ctrl_c_leaves_nothing_behind(recording, tmp_path):
    config = write(tmp_path / "c.toml", '[source]\ndriver = "simulator"\nsensors = 8')
    with (
        Live(tmp_path, "run", config, "--headless", cwd=tmp_path) as first,
        Live(tmp_path, "replay", recording, "--config", config, "--loop", "--headless") as second,
    ):
        seen = first.stream(300)["sample"]
        second.stream(300)
        children = first.children() + second.children()
        with pytest.raises(rtmeg.InputError, match="Several pipelines"):
            rtmeg.subscribe()
        second.interrupt()
        with rtmeg.subscribe("info") as only_one:
            assert only_one.receive(60)["source"] == "simulator"
        first.interrupt()
        wait_until(lambda: not any(map(alive, children)))
    [folder] = (tmp_path / "runs").iterdir()
    recorded = mne.io.read_raw_fif(folder / "acquired_raw.fif").n_times
    assert recorded == json.loads((folder / "run.json").read_text())["samples"] >= seen


def test_several_recordings_get_a_folder_each_and_an_empty_config_changes_nothing(
    recording, tmp_path
):
    run(
        "process",
        recording,
        recording,
        "--config",
        write(tmp_path / "c.toml", ""),
        "--out",
        tmp_path / "out",
    )
    assert sorted(p.name for p in (tmp_path / "out").iterdir() if p.is_dir()) == [
        "scene_raw",
        "scene_raw-2",
    ]
    cleaned = mne.io.read_raw_fif(tmp_path / "out" / "scene_raw" / "clean_raw.fif")
    np.testing.assert_array_equal(cleaned.get_data(), mne.io.read_raw_fif(recording).get_data())


def test_inspect_says_what_it_found_and_would_do(recording):
    output = run("inspect", recording).stdout
    for expected in ("192 mag", "9 ref_meg", "1000 Hz", "regression", "dipole"):
        assert expected in output


def test_a_live_run_is_refused_before_anything_is_written(recording, tmp_path):
    config = write(tmp_path / "c.toml", '[mvar]\nchannels = ["OPM999"]')
    done = run(
        "replay", recording, "--config", config, "--headless", "--out", tmp_path / "out", ok=False
    )
    assert 'no channel matches "OPM999"' in done.stderr
    assert not (tmp_path / "out").exists()


def test_a_folder_with_content_is_refused(tmp_path):
    write(tmp_path / "notes.txt", "mine")
    assert "not empty" in run("demo", "--headless", "--out", tmp_path, ok=False).stderr
