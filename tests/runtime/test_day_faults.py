"""The promises of docs/faults.md, across the starts and stops of runs."""

import json
import os
import resource
import signal
from dataclasses import replace
from types import SimpleNamespace

import mne
import numpy as np
import psutil
import pytest

from rtmeg import Event, InputError, Result
from rtmeg.cli.keyboard import understood
from rtmeg.config.runtime import DaySettings
from rtmeg.folder import naming
from rtmeg.folder.recover import recover
from rtmeg.jobs.job import Job
from rtmeg.runtime.day.desk import Desk, Label
from rtmeg.runtime.day.past import Past
from rtmeg.runtime.day.take import Take
from rtmeg.runtime.journal import Journal
from rtmeg.runtime.link import Contact
from rtmeg.runtime.plan import Plan
from rtmeg.runtime.stage import Stage
from rtmeg.runtime.status import describe_run
from rtmeg.transport.messages import Command, DayStatus
from tests.runtime.test_faults import MVAR, start
from tests.support.running import alive, rows, wait_until


def summary(folder):
    return json.loads((folder / "run.json").read_text())


def assert_whole(folder):
    """The device counts from 1, so a run's samples tell where in the stream they were."""
    counts = mne.io.read_raw_fif(folder / "acquired_raw.fif").get_data("COUNT")[0]
    np.testing.assert_array_equal(
        counts, summary(folder)["stream_start"] + 1 + np.arange(len(counts))
    )
    return len(counts)


def recorded(live, folder, least):
    """Wait for more than `least` samples. A status from before the last command may still come."""

    def count(status):
        recording = status["recording"]
        return recording["sample"] if recording and recording["folder"] == str(folder) else 0

    return count(live.status(lambda status: count(status) > least))


def test_runs_outlast_killed_stages_a_full_disk_another_device_and_a_crash(tmp_path):
    first, second, third = (tmp_path / "out" / f"run-0{n}" for n in (1, 2, 3))
    config = MVAR + "[runtime]\nring = 200\nmax_lag = 60"
    with start(tmp_path, config, "--headless", "--preview") as live:
        stages = live.stream(300)["stages"]
        for name in "recorder", "mvar":
            os.kill(stages[name]["pid"], signal.SIGKILL)
        for command in ("record", 0.5), ("marker", "unheard"):
            live.command(*command)
        live.status(lambda s: s["day"]["seconds"] > 1.5)
        live.command("next_run")
        recorded(live, second, 200)

        recorder = psutil.Process(live.status()["stages"]["recorder"]["pid"])
        unlimited = recorder.rlimit(resource.RLIMIT_FSIZE)
        recorder.rlimit(
            resource.RLIMIT_FSIZE, ((second / "acquired_raw.fif").stat().st_size, unlimited[1])
        )
        at = live.status(lambda s: any("NOT RECORDING" in a for a in s["alarms"]))["sample"]
        live.command("end_run")
        live.status(lambda s: s["sample"] > at + 200)
        recorder.rlimit(resource.RLIMIT_FSIZE, unlimited)
        live.status(lambda s: s["day"]["state"] == "preview")

        live.command("record")
        recorded(live, third, 0)
        for name in "unplugged", "changed":
            (tmp_path / name).touch()
        live.status(lambda s: s["alarms"])
        (tmp_path / "unplugged").unlink()
        seen = recorded(live, third / "part-2", 200)
        with pytest.raises(InputError, match="still being recorded"):
            recover(third)
        children = live.children()
        os.killpg(live.process.pid, signal.SIGKILL)
        wait_until(lambda: not any(map(alive, children)))
    for run in first, second, third:
        assert (assert_whole(run), summary(run)["state"]) == (summary(run)["samples"], "complete")
    assert summary(second)["stream_start"] + summary(second)["samples"] >= at
    assert [e["value"] for e in rows(first / "events.tsv") if e["kind"] == "marker"] == ["unheard"]
    windows = [int(row["sample"]) for row in rows(first / "synchrony.tsv")]
    assert windows == list(range(99, summary(first)["samples"], windows[1] - windows[0]))
    recover(third)
    assert assert_whole(third / "part-2") >= seen
    assert summary(third / "part-2")["run"] == 3


@pytest.mark.parametrize(("came", "sample"), [(False, 0), (True, 900)])
def test_a_remote_recorder_that_is_late_is_not_taken_for_one_that_has_written(came, sample):
    """Or it would be let into a used folder, and go on with another day's run of the same name."""
    stages = {n: Stage(Contact(n, "", 0), True) for n in ("acquisition", "clean", "recorder")}
    stages["acquisition"].progress.sample, stages["recorder"].was_ready = 900, came
    runs = SimpleNamespace(current=None, alarms=list, status=DayStatus)
    status, _ = describe_run(Plan(Job(), None, False), stages, Journal(), runs)
    assert status.stages["recorder"].sample == sample


def test_a_loss_that_reaches_past_a_run_counts_only_as_far_as_its_end(tmp_path):
    loss = Result.of_event(Event(150, "loss", "they had left the ring", 1000, "recorder"))
    stages = {"clean": Stage(Contact("clean", "", 0), True)}
    take, past = Take(1, Label(DaySettings(), tmp_path), 100, stages), Past(None, 5000)
    take.run = replace(take.run, start=100, stop=200)
    take.add([loss])
    past.add(loss)
    take.end_at(200, 0.0)
    assert take.journal.unrecorded == 50
    assert not list(past.recent())  # or the next run would count it beside its own


def test_runs_count_on_from_the_highest_whatever_its_capitals(tmp_path):
    (tmp_path / "sub-AB_run-09 (copy)").mkdir()
    names = [naming.claim(tmp_path, DaySettings(subject=s)).name for s in ("ab", "ab", "c")]
    assert names == ["sub-ab_run-10", "sub-ab_run-11", "sub-c_run-01"]


@pytest.mark.parametrize("label", ["../x", "a b", "a_b", "ü", "x" * 41, 1.5, None])
def test_a_label_that_cannot_name_a_folder_is_refused(tmp_path, label):
    with pytest.raises(InputError, match=r"subject: .* letters"):
        Desk(tmp_path, DaySettings(), True).filled("subject", label)


def test_typed_lines_are_commands():
    lines = "Record 2,5 s\r", "stop", "quit", "notes  eyes closed ", " "
    commands = ("record", 2.5), ("end_run",), ("stop",), ("notes", "eyes closed")
    assert list(map(understood, lines)) == [*(Command(*c) for c in commands), None]
