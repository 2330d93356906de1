import re
import subprocess
import sys

import distributed
import mne
import psutil
import pytest

from rtmeg import InputError
from rtmeg.archive import cluster
from rtmeg.cli.batch import process_all
from rtmeg.cli.headroom import Reading, verdict
from rtmeg.transport.messages import StageStatus, Status
from tests.support.running import rows, run, wait_until, write

HFC = '[[clean]]\nstep = "hfc"\n[dipole]\n'
REGRESSION = '[[clean]]\nstep = "gradiometry"\n[dipole]\n[mvar]\ncomponents = 3\n'
DYING = """
import os, pathlib
def once(window, sfreq, note):
    if not pathlib.Path(note).exists():
        pathlib.Path(note).touch()
        os.kill(os.getpid(), 9)
    return window.std()
"""


@pytest.fixture
def archive(recording, tmp_path):
    """A BIDS folder with two recordings, one of them split, and one file that is damaged."""
    raw, root = mne.io.read_raw_fif(recording).crop(2.5), tmp_path / "bids"
    for place in ("sub-a/meg", "sub-b/ses-1/meg", "sub-c/meg", "derivatives/sub-a/meg"):
        (root / place).mkdir(parents=True)
    raw.save(
        root / "sub-a/meg/sub-a_task-x_meg.fif", split_size="3MB", split_naming="bids", fmt="double"
    )
    write(root / "sub-a/meg/sub-a_task-x_channels.tsv", "name\ttype\tstatus\nOPM1\tMEGMAG\tbad\n")
    raw.crop(0, 1.5).save(root / "sub-b/ses-1/meg/sub-b_ses-1_task-x_meg.fif")
    for name in (
        "sub-c/meg/sub-c_task-x",
        "sub-a/meg/sub-a_acq-crosstalk",
        "derivatives/sub-a/meg/sub-a",
    ):
        write(root / f"{name}_meg.fif", "not a recording")
    return root


def tables(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.glob("**/*.tsv")}


def test_a_local_cluster_equals_the_serial_run_and_a_rerun_resumes(archive, tmp_path):
    configs = [write(tmp_path / "hfc.toml", HFC), write(tmp_path / "refs.toml", REGRESSION)]
    serial, parallel = tmp_path / "serial", tmp_path / "parallel"
    with pytest.raises(InputError, match="2 of 6 runs"):
        process_all([archive], configs, serial, None, None)
    options = [word for config in configs for word in ("--config", config)]
    run("process", archive, *options, "--out", parallel, "--jobs", 2, ok=False)
    # In a new process too: one that has just compiled the kernels rounds a little differently.
    run("process", archive, *options, "--out", tmp_path / "alone", ok=False)
    assert tables(parallel) == tables(tmp_path / "alone")
    summary = rows(serial / "summary.tsv")
    assert [row["state"] for row in summary] == ["complete", "complete", "failed"] * 2
    assert (summary[0]["seconds"], summary[0]["bads"]) == ("2.5", "1") and "not a FIF" in summary[
        2
    ]["problem"]
    assert float(summary[3]["shielding"]) > float(summary[0]["shielding"]) + 20

    done = serial / summary[0]["folder"] / "run.json"
    stamp = done.stat().st_mtime_ns
    mended = archive / "sub-c/meg/sub-c_task-x_meg.fif"
    mended.write_bytes((archive / "sub-b/ses-1/meg/sub-b_ses-1_task-x_meg.fif").read_bytes())
    process_all([archive], configs, serial, None, None)
    assert {row["state"] for row in rows(serial / "summary.tsv")} == {"complete"}
    write(configs[0], HFC + "hop = 0.2")
    with pytest.raises(InputError, match="3 of 6 runs"):
        process_all([archive], configs, serial, None, None)
    assert "another recording or config" in rows(serial / "summary.tsv")[0]["problem"]
    assert done.stat().st_mtime_ns == stamp


def test_a_labs_scheduler_outlasts_a_killed_worker(recording, tmp_path):
    write(tmp_path / "dying.py", DYING)
    stage = f'[[stage]]\nname = "x"\nuse = "dying.py:once"\noptions.note = \'{tmp_path / "note"}\''
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    dask, contact = [sys.executable, "-m", "dask"], ["--scheduler-file", tmp_path / "contact.json"]
    commands = [["scheduler", "--port", "0"], *[["worker", "--no-nanny", "--nthreads", "1"]] * 2]
    started = [
        subprocess.Popen([*dask, *words, *loopback, *contact], cwd=tmp_path) for words in commands
    ]
    try:
        with distributed.Client(scheduler_file=contact[1], timeout=120) as client:
            client.wait_for_workers(2, 120)
            address = client.scheduler.address
        process_all(
            [recording] * 3, [write(tmp_path / "c.toml", stage)], tmp_path / "out", None, address
        )
        wait_until(lambda: [p.poll() for p in started].count(-9) == 1, "one worker to be dead")
    finally:
        for process in started:
            process.kill()
            process.wait()
    folders = sorted(path for path in (tmp_path / "out").iterdir() if path.is_dir())
    assert [folder.name for folder in folders] == ["scene_raw", "scene_raw-2", "scene_raw-3"]
    assert [len(rows(folder / "stage_x.tsv")) for folder in folders] == [41] * 3


def test_a_local_cluster_listens_on_loopback_only():
    def listening():
        own = [psutil.Process(), *psutil.Process().children(recursive=True)]
        return {c.laddr for p in own for c in p.net_connections() if c.status == "LISTEN"}

    before = listening()
    with cluster.connect(1, None):
        assert {address.ip for address in listening() - before} == {"127.0.0.1"}


def test_bench_runs_a_config_and_leaves_nothing(recording, tmp_path):
    config = write(tmp_path / "c.toml", HFC)
    done = run("bench", config, recording, "--headless", "--duration", 3, cwd=tmp_path, ok=None)
    assert re.search(r"^recorder +\d+%", done.stdout, re.MULTILINE), done.stdout + done.stderr
    # Which verdict is right depends on what else the machine is doing.
    assert ("Headroom" in done.stdout) == (not done.returncode)
    assert ("does not keep up" in done.stderr) == bool(done.returncode)
    assert list(tmp_path.iterdir()) == [config]


def test_headroom_is_that_of_the_busiest_stage_or_of_all_cores():
    def status(at, skipped=0):
        stages = {
            name: StageStatus("ready", sample=100 * at, cpu=load * at, skipped=skipped)
            for name, load in (("a", 0.4), ("b", 0.1))
        }
        return Reading(Status("running", 100 * at, stages=stages), at, 0)

    assert list(verdict(status(1), status(5), 100, 4))[-1] == "Headroom: 2.5 ×, set by a."
    assert "2.0 ×, set by all" in list(verdict(status(1), status(5), 100, 1))[-1]
    with pytest.raises(InputError, match="does not keep up: a skips"):
        list(verdict(status(1), status(5, 3), 100, 4))
    assert "Headroom" in list(verdict(status(1), status(3), 115, 4))[-1]  # one heartbeat's doubt
    with pytest.raises(InputError, match="100 Hz instead of 115"):
        list(verdict(status(1), status(9), 115, 4))
