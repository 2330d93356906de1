"""Imaging, feedback and averages, live against `process`."""

import mne
import numpy as np

import rtmeg
from tests.support.running import Live, rows, run, table, write

CLEAN = '[[clean]]\nstep = "gradiometry"\n[runtime]\nmax_lag = {}\n[dipole]\n'
ALL = """
[imaging]
spacing = 0.012
window = 0.5
hop = 0.5
save = true
[evoked]
[feedback]
position = [0.04, 0.0, 0.035]
band = [18, 22]
max_age = 600
[feedback.protocol]
blocks = [["baseline", 2], ["training", 3]]
"""


def test_a_replay_and_its_run_folder_give_the_same_results(recording, tmp_path):
    live_out, again = tmp_path / "live", tmp_path / "again"
    config = write(tmp_path / "c.toml", CLEAN.format(600) + ALL)
    with Live(
        tmp_path, "replay", recording, "--config", config, "--headless", "--out", live_out
    ) as live:
        live.status(lambda status: status["stages"]["imaging"]["sample"] > 600)
        late = next(iter(rtmeg.subscribe("space", address=live.address, timeout=60)))
        live.finish()
    run("process", live_out, "--out", again)
    for name, columns in (
        ("sources", "x value"),
        ("feedback", "value level"),
        ("evoked", "count x"),
    ):
        for column in ("sample", *columns.split()):
            ours, theirs = (
                [float(row[column]) for row in rows(folder / f"{name}.tsv")]
                for folder in (live_out, again)
            )
            assert ours
            np.testing.assert_allclose(ours, theirs, rtol=1e-4)
    estimate = mne.read_source_estimate(live_out / "sources-vl.stc")
    best = next(row for row in rows(live_out / "sources.tsv")[::-1] if row["rank"] == "1")
    assert late.data[estimate.data[:, -1].argmax(), 0] == float(best["x"])
    assert [e.comment for e in mne.read_evokeds(live_out / "evoked-ave.fif")] == ["3", "7"]


def test_a_slow_method_skips_its_own_windows_and_says_so(recording, tmp_path):
    slow = '[imaging]\nmethod = "sissy"\nhop = 0'
    config = write(tmp_path / "c.toml", CLEAN.format(1) + slow)
    run(
        "replay",
        recording,
        "--config",
        config,
        "--headless",
        "--duration",
        3,
        "--out",
        tmp_path / "o",
    )
    skips = {row["source"] for row in rows(tmp_path / "o" / "events.tsv") if row["kind"] == "skip"}
    assert skips == {"imaging"}
    assert len(table(tmp_path / "o" / "dipoles.tsv")) == 59


def test_a_run_with_nothing_usable_says_so(recording, tmp_path):
    write(tmp_path / "mine.py", "def each(window, sfreq):\n    return window.std(axis=1)")
    text = '[evoked]\ntriggers = [5]\n[feedback]\nfeature = "mine.py:each"\nchannels = ["OPM1?"]\n'
    text += '[feedback.protocol]\nblocks = [["baseline", 30], ["training", 30]]'
    done = run(
        "process", recording, "--config", write(tmp_path / "c.toml", text), "--out", tmp_path / "o"
    )
    for warning in ("each must give one number", "No epoch was accepted", "No feedback was given"):
        assert warning in done.stderr
