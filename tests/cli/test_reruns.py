import json
import os
import sys
from contextlib import suppress
from pathlib import Path

import mne
import numpy as np
import pytest

from rtmeg import InputError, open_recording
from rtmeg.archive import identity
from rtmeg.archive.recordings import gather
from rtmeg.cli.batch import process_all
from rtmeg.folder import run_folder
from rtmeg.jobs.job import Job, job_for_recording
from rtmeg.report.page import write_report
from rtmeg.text.tables import read_rows
from tests.support.running import write


def saved(path, level=1.0, n=200, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    samples = 1e-12 * (level + np.random.default_rng(0).standard_normal((3, n)))
    mne.io.RawArray(samples, mne.create_info(3, 100.0, "mag")).save(path, overwrite=True, **options)
    os.utime(path, (1e9, 1e9))
    return path


@pytest.fixture
def batch(tmp_path):
    config = write(tmp_path / "c.toml", "")

    def states(*paths):
        with suppress(InputError):
            process_all(list(paths), [config], tmp_path / "out", None, None)
        rows = read_rows(tmp_path / "out/summary.tsv")
        return {Path(row["recording"]): (row["folder"], row["state"]) for row in rows}

    return states


def test_a_folder_stays_with_its_recording_and_goes_by_content(batch, tmp_path):
    a, b, c = (saved(tmp_path / name / "x_raw.fif", level) for level, name in enumerate("abc"))
    batch(b, c)
    done = {b: ("x_raw", "complete"), c: ("x_raw-2", "complete"), a: ("x_raw-3", "complete")}
    assert batch(a, b) == done
    saved(b, 7), saved(c, 8)  # the same size and date
    moved = a.parent.rename(tmp_path / "d") / a.name
    assert batch(moved, b) == {moved: done[a], b: ("x_raw", "failed"), c: ("x_raw-2", "outdated")}


def test_a_run_without_digests_stands_only_while_nothing_was_touched(batch, tmp_path):
    a, b = (saved(tmp_path / f"sub-{name}_meg.fif") for name in "ab")
    for path, (name, _) in batch(a, b).items():
        summary = run_folder.read_summary(tmp_path / "out" / name)
        del summary["inputs"], summary["given"]
        summary["fingerprint"] = identity._fingerprint(job_for_recording(path, tmp_path / "c.toml"))
        run_folder.write_summary(tmp_path / "out" / name, summary)
    saved(b, 5)
    assert [state for _, state in batch(a, b).values()] == ["complete", "failed"]
    write(tmp_path / "sub-a_channels.tsv", "name\tstatus\n1\tbad\n")
    assert batch(a, b)[a][1] == "failed"


def test_later_parts_are_read_once_and_belong_to_the_first(tmp_path):
    first = saved(tmp_path / "x_raw.fif", n=100_000, split_size="1.7MB", buffer_size_sec=100)
    parts = sorted(tmp_path.glob("*.fif"))
    recordings, notes = gather(parts)
    assert recordings == [first] and len(notes) == len(parts) - 1 > 0
    assert set(open_recording(first).files) == set(parts)


def test_sidecars_are_inherited_and_what_is_left_out_is_named(tmp_path):
    runs = [saved(tmp_path / f"sub-a/meg/sub-a_task-x_run-0{n}_meg.fif") for n in (1, 2)]
    write(tmp_path / "task-x_meg.json", json.dumps({"PowerLineFrequency": 60}))
    write(tmp_path / "task-y_meg.json", json.dumps({"PowerLineFrequency": 16}))
    write(runs[1].with_suffix(".json"), json.dumps({"PowerLineFrequency": "n/a"}))
    write(tmp_path / "sub-a/sub-a_channels.tsv", "name\tstatus\n0\tbad\n")
    write(tmp_path / "sub-a/meg/sub-a_run-2_channels.tsv", "name\tstatus\n2\tbad\n")
    arrays = [open_recording(run).array for run in runs]
    assert [(array.bads, array.line_freq) for array in arrays] == [(("0",), 60), (("2",), 60)]
    (tmp_path / "sub-b/anat").mkdir(parents=True)
    saved(tmp_path / "sub-a/meg/sub-a_task-z_split-02_meg.fif")
    recordings, notes = gather([tmp_path])
    assert recordings == runs and "first part is missing" in notes[0] and "sub-b" in notes[1]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have no such names")
def test_a_name_that_is_not_utf8_is_kept_in_the_summary_and_reported(batch, tmp_path):
    paths = [saved(tmp_path / os.fsdecode(name)) for name in (b"\xe4_raw.fif", b"\xf6_raw.fif")]
    sent = job_for_recording(paths[0]).model_dump_json()
    assert Job.model_validate(json.loads(sent)).recording == paths[0]
    found = batch(*paths)
    assert [found[path] for path in paths] == [("__raw", "complete"), ("__raw-2", "complete")]
    assert "_raw.fif" in write_report(tmp_path / "out/__raw").read_text(encoding="utf-8")
