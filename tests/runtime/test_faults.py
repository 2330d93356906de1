import json
import os
import resource
import signal

import mne
import numpy as np
import psutil
import pytest
import zmq

import rtmeg
from rtmeg.fif.layout import read_layouts
from rtmeg.transport.wire import encode
from tests.support import counting_driver
from tests.support.running import Live, alive, rows, run, table, wait_until, write

MVAR = '[mvar]\nchannels = ["A", "B"]\norder = 2\nwindow = 0.2\n'
PATIENT = "[runtime]\nmax_lag = 600\n"  # a busy machine must not skip windows that are compared


def start(folder, more="", *arguments):
    config = write(
        folder / "c.toml", f"[source]\ndriver = \"counting\"\nfolder = '{folder}'\n{more}"
    )
    arguments = arguments or ("--headless",)
    return Live(
        folder,
        "run",
        config,
        "--out",
        folder / "out",
        *arguments,
        env=counting_driver.install(folder),
    )


def recorded(folder):
    return mne.io.read_raw_fif(folder / "out" / "acquired_raw.fif")


def assert_whole(folder):
    counts = recorded(folder).get_data("COUNT")[0]
    np.testing.assert_array_equal(counts, 1 + np.arange(len(counts)))
    return len(counts)


def events(folder, kind):
    return [event for event in rows(folder / "out" / "events.tsv") if event["kind"] == kind]


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_every_stage_comes_back_and_nothing_is_lost(tmp_path, fault):
    names = ("recorder", "clean", "mvar", "display")
    with start(tmp_path, MVAR + PATIENT + "ring = 200", "--duration", 600) as live:
        stages = live.stream(200)["stages"]
        for name in names:
            os.kill(stages[name]["pid"], fault)
        live.status(lambda s: all(s["stages"][name]["restarts"] for name in names))
        live.stream(300)
        live.interrupt()
    total = assert_whole(tmp_path)
    assert total == json.loads((tmp_path / "out" / "run.json").read_text())["samples"]
    results = table(tmp_path / "out" / "synchrony.tsv")
    assert results["sample"].tolist() == list(range(99, total, 50))
    assert set(results["flags"]) == {0, rtmeg.Flag.WARMUP}
    assert not events(tmp_path, "loss")
    assert {event["source"] for event in events(tmp_path, "fault")} >= set(names)


def test_a_stage_that_keeps_failing_is_given_up_on_loudly(tmp_path):
    with start(tmp_path, MVAR) as live:
        live.stream(100)
        pid = None
        while stage := live.status(
            lambda s, old=pid: (
                s["stages"]["mvar"]["pid"] not in (old, None)
                or s["stages"]["mvar"]["state"] == "failed"
            )
        )["stages"]["mvar"]:
            if not (pid := stage["pid"]):
                break
            os.kill(pid, signal.SIGKILL)
        assert "given up" in live.stream(100)["alarms"][0]
        live.interrupt(ok=False)
    assert assert_whole(tmp_path) > 200


def test_unplugging_stalling_and_a_killed_acquisition_leave_marked_gaps(tmp_path):
    with start(tmp_path, MVAR + PATIENT + "stall = 0.5") as live:
        live.stream(200)
        for fault, said in (("unplugged", "device"), ("stalled", "no samples")):
            (tmp_path / fault).touch()
            live.status(lambda s, said=said: any(said in alarm for alarm in s["alarms"]))
            (tmp_path / fault).unlink()
            live.stream(200)
        live.signal_stage("acquisition", signal.SIGKILL)
        live.status(lambda s: s["stages"]["acquisition"]["restarts"] and s["gaps"] > 1)
        assert not live.stream(200)["alarms"]
        live.interrupt()
    raw, gaps = recorded(tmp_path), events(tmp_path, "gap")
    spans = [(round(500 * a["onset"]), round(500 * a["duration"])) for a in raw.annotations]
    assert spans == [(int(gap["sample"]), int(gap["length"])) for gap in gaps]
    assert len(spans) + len(events(tmp_path, "seam")) >= 3
    assert all(a["description"].startswith("BAD") for a in raw.annotations)
    counts = raw.get_data("COUNT")[0]
    for first, length in spans:
        assert (
            counts[first - 1] > 0 == counts[first : first + length].max() < counts[first + length]
        )
    run("process", tmp_path / "out", "--out", tmp_path / "again")
    np.testing.assert_allclose(
        *(table(tmp_path / n / "synchrony.tsv").tolist() for n in ("out", "again")), atol=1e-6
    )


def test_other_channels_start_another_file(tmp_path):
    with start(tmp_path) as live:
        live.stream(100)
        (tmp_path / "changed").touch()
        (tmp_path / "unplugged").touch()
        live.status(lambda s: s["alarms"])
        (tmp_path / "unplugged").unlink()
        wait_until((tmp_path / "out" / "part-2" / "acquired_raw.fif").exists)
        live.interrupt()
    assert assert_whole(tmp_path) >= 100
    assert mne.io.read_raw_fif(tmp_path / "out" / "part-2" / "acquired_raw.fif").ch_names[-1] == "C"


def test_after_a_kill_of_the_whole_group_the_file_opens_in_mne(tmp_path):
    with start(tmp_path) as live:
        live.stream(500)
        with rtmeg.subscribe("raw", address=live.address) as raw:
            block = raw.receive(60)
        stop = block["start"] + block.data.shape[1]
        wait_until(lambda: read_layouts(tmp_path / "out" / "acquired_raw.fif")[0].stop >= stop)
        os.killpg(live.process.pid, signal.SIGKILL)
    assert assert_whole(tmp_path) >= stop
    assert "mended" in run("recover", tmp_path / "out").stdout
    assert assert_whole(tmp_path) >= stop


def test_when_the_supervisor_is_killed_the_stages_close_up_and_exit(tmp_path):
    with start(tmp_path, MVAR) as live:
        seen, children = live.stream(200)["sample"], live.children()
        live.process.kill()
        wait_until(lambda: not any(map(alive, children)))
    assert assert_whole(tmp_path) >= seen
    assert "intact" in run("recover", tmp_path / "out").stdout


def test_a_full_disk_is_loud_and_the_recording_resumes(tmp_path):
    with start(tmp_path, MVAR) as live:
        recorder = psutil.Process(live.stream(200)["stages"]["recorder"]["pid"])
        unlimited = recorder.rlimit(resource.RLIMIT_FSIZE)
        size = (tmp_path / "out" / "acquired_raw.fif").stat().st_size
        recorder.rlimit(resource.RLIMIT_FSIZE, (size + 3000, unlimited[1]))
        at = live.status(lambda s: any("NOT RECORDING" in alarm for alarm in s["alarms"]))["sample"]
        live.status(lambda s: s["stages"]["mvar"]["sample"] > at + 200)
        assert assert_whole(tmp_path) <= at + 200
        recorder.rlimit(resource.RLIMIT_FSIZE, unlimited)
        live.stream(100)
        live.interrupt()
    assert assert_whole(tmp_path) > at + 200
    assert "ALARM" in live.output


def test_too_little_space_is_refused_at_the_start(tmp_path):
    config = write(tmp_path / "c.toml", '[source]\ndriver = "simulator"')
    assert (
        "Free some space"
        in run("run", config, "--headless", "--duration", 9e8, ok=False, cwd=tmp_path).stderr
    )


def test_malformed_messages_are_counted_and_a_stuck_subscriber_slows_nothing(tmp_path):
    with start(tmp_path, MVAR) as live, zmq.Context() as context:
        with context.socket(zmq.DEALER) as control, context.socket(zmq.SUB) as stuck:
            stuck.rcvhwm, stuck.rcvbuf = 1, 1024
            stuck.subscribe("")
            stuck.connect(live.address)
            control.connect(f"tcp://127.0.0.1:{live.status()['control_port']}")
            oversized = [*encode("command", {"name": "stop"})[:2], bytes(65 << 20)]
            for frames in ([b"x"], [b"command", b"{", b""], encode("_beat", {}), oversized):
                control.send_multipart(frames)
            live.status(lambda s: s["dropped"] == 4)
            assert live.stream(1000)["stages"]["mvar"]["skipped"] == 0
        with pytest.raises(rtmeg.InputError, match='no channel "Q"'):
            live.command("bad", "Q")
        live.interrupt()
    assert assert_whole(tmp_path) > 1000


def test_under_overload_analyses_skip_and_the_recorder_does_not(tmp_path):
    text = '[source]\ndriver = "simulator"\nsfreq = 5000\nsensors = 8\n[dipole]\nhop = 0\noptimizer = "lbfgs"'
    run(
        "run",
        write(tmp_path / "c.toml", text),
        "--headless",
        "--duration",
        3,
        "--out",
        tmp_path / "out",
    )
    skipped = json.loads((tmp_path / "out" / "run.json").read_text())["stages"]["dipole"]["skipped"]
    assert 0 < skipped == 15_000 - 499 - len(table(tmp_path / "out" / "dipoles.tsv"))
    assert events(tmp_path, "skip")
    assert recorded(tmp_path).n_times == 15_000


def test_a_run_folder_replays_its_live_changes(tmp_path):
    text = '[source]\ndriver = "simulator"\nsensors = 40\n[dipole]\n' + PATIENT
    text += '[[clean]]\nstep = "gradiometry"\n[[clean]]\nstep = "sss"'
    with Live(
        tmp_path, "run", write(tmp_path / "c.toml", text), "--headless", "--out", tmp_path / "out"
    ) as live:
        for name, value in (
            ("bad", "OPM3"),
            ("baseline", 0.4),
            ("marker", '=a\t"b"'),
            ("good", "OPM3"),
        ):
            live.stream(300)
            live.command(name, value)
        live.stream(300)
        live.interrupt()
    (tmp_path / "out").rename(tmp_path / "moved")
    run("process", tmp_path / "moved", "--out", tmp_path / "again")
    first, again = (tmp_path / name for name in ("moved", "again"))
    logs = [
        sorted(tuple(e.values()) for e in rows(folder / "events.tsv")) for folder in (first, again)
    ]
    assert logs[0] == logs[1]
    assert {"bad", "good", "baseline", "marker"} <= {event[2] for event in logs[0]}
    for axis in "xyz":
        np.testing.assert_allclose(
            *(table(folder / "dipoles.tsv")[axis] for folder in (first, again)), atol=1e-6
        )
