"""A run folder goes out as BIDS, and mne-bids reads it back."""

import json
import shutil
import sys
from dataclasses import replace
from datetime import UTC, date, datetime
from pathlib import Path

import mne
import numpy as np
import pytest
from mne_bids import BIDSPath, get_bids_path_from_fname, read_raw_bids

from rtmeg.cli.export import export as command
from rtmeg.config.model import Config
from rtmeg.errors import InputError
from rtmeg.export import bids
from rtmeg.export.tables import read_table
from rtmeg.fif.claims import Claim
from rtmeg.fif.writer import FifWriter, fif_header
from rtmeg.folder import run_folder
from rtmeg.formats.readers import open_recording
from rtmeg.jobs.job import job_for_recording
from rtmeg.jobs.offline import process
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.info import array_from_info
from rtmeg.stream.block import Event, Result
from tests.support.running import write

RELEASED = Path(__file__).parents[1] / "folder" / "run_v1"
BARE = SensorArray.create(["A", "ΔB", "C", "REF", "STI"], 200, [*["mag"] * 3, "ref_meg", "stim"])


def record(folder, array=BARE, n=800, gaps=(), events=(), split=10**9, config=None, **facts):
    """A live run of 50 µT with femtotesla on top, which single precision would lose."""
    data = 50e-6 + 1e-13 * np.random.default_rng(list(folder.name.encode())).normal(
        size=(len(array), n)
    )
    data[array.of_kind("stim")] = 0
    config = Config.model_validate({"source": {"driver": "lsl"}, **(config or {})})
    run = run_folder.RunFolder(folder, array, config, {"command": "live", "source": "lsl"} | facts)
    writer = FifWriter(folder / run_folder.ACQUIRED, fif_header(array), split)
    edges = [0, *np.ravel(gaps).tolist(), n]
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        if start < stop:
            writer.append(start, data[:, start:stop])
    for start, stop in gaps:
        data[:, start:stop] = 0
    writer.close()
    run.write(map(Result.of_event, events))
    run.close("complete", {"samples": n})
    return data


def export(folder, root, subject="01", task="rest", **options):
    return bids.export_run(folder, bids.Request(root, subject, task, **options))


def read(file):
    return read_raw_bids(get_bids_path_from_fname(file), verbose="error")


def annotated(raw):
    sfreq = raw.info["sfreq"]
    return sorted(
        (
            round((a["onset"] - raw.first_time) * sfreq),
            round(a["duration"] * sfreq),
            a["description"],
        )
        for a in raw.annotations
    )


def sidecar(root, ending):
    (file,) = root.glob(f"sub-01/**/*{ending}")
    return json.loads(file.read_bytes()) if ending.endswith("json") else read_table(file)


def contents(root):
    return {file: file.is_file() and file.read_bytes() for file in root.rglob("*")}


def test_samples_events_gaps_and_bad_channels_come_back(tmp_path):
    events = [
        Event(7, "trigger", "5", 0, "STI"),
        Event(7, "marker", "5", 0, "operator"),
        Event(9, "trigger", "DIN:3", 0, "DIN"),
        Event(20, "bad", "A", 0, "clean: jump"),
        Event(31, "marker", 'Augen\t"zu" ✓', 10, "operator"),
        Event(33, "marker", "=1+1", 0, "operator"),
        Event(34, "marker", "n/a", 0, "operator"),
        Event(120, "good", "A", 0, "clean: recovered"),
        Event(500, "bad", "ΔB", 0, "clean: flat"),
        Event(600, "seam", "the device stalled"),
        Event(799, "pulse"),
        Event(803, "pulse"),
        Event(10, "warning", "This is no event of the experiment."),
    ]
    array = replace(BARE, first_sample=12345, bads=("C",), line_freq=60.0)
    data = record(tmp_path / "run", array, gaps=[(200, 400)], events=events)
    done = export(tmp_path / "run", root := tmp_path / "bids")
    raw, codes = read_raw_bids(BIDSPath("01", task="rest", root=root), return_event_dict=True)
    np.testing.assert_array_equal(raw.get_data(), data)
    assert (raw.first_samp, raw.info["line_freq"], done.notes) == (12345, 60, [])
    assert annotated(raw) == [
        *((7, 0, "5"), (7, 0, "5"), (9, 0, "DIN:3"), (20, 100, "channel excluded")),
        *((31, 10, 'Augen "zu" ✓'), (33, 0, "'=1+1"), (34, 0, "marker")),
        *((200, 200, "BAD_ACQ_SKIP"), (200, 200, "BAD_gap")),
        *((600, 0, "BAD boundary"), (600, 0, "EDGE boundary"), (799, 0, "pulse")),
    ]
    assert codes == {"5": 5, "DIN:3": 3}
    assert raw.info["bads"] == ["&#916;B", "C"]
    assert [(r["type"], r["status_description"]) for r in sidecar(root, "channels.tsv")][:4] == [
        ("MEGMAG", "jump from 0.100 s to 0.600 s"),
        ("MEGMAG", "flat from 2.500 s"),
        ("MEGMAG", "listed as bad from 0.000 s"),
        ("MEGREFMAG", "n/a"),
    ]
    assert sidecar(root, "coordsystem.json")["MEGCoordinateSystem"] == "Other"
    assert sidecar(root, "meg.json")["Manufacturer"] == "Other"
    assert open_recording(done.files[0]).gaps == ((200, 400),)


def test_split_files_that_begin_with_a_gap_keep_their_time_axis(tmp_path, monkeypatch):
    data = record(tmp_path / "run", n=40_000, gaps=[(0, 400)], split=500_000)
    data[:, 0] = np.nan  # as in the run's own file
    monkeypatch.setattr(bids, "SPLIT_BYTES", 1_700_000)
    (first,) = export(tmp_path / "run", root := tmp_path / "bids").files
    assert (tmp_path / "run" / "acquired_raw-2.fif").exists()
    assert "split-01" in first.name and len(sidecar(root, "scans.tsv")) == 3
    raw = read(first)
    np.testing.assert_array_equal(raw.get_data(), data)
    assert (raw.first_samp, annotated(raw)[0]) == (0, (0, 400, "BAD_ACQ_SKIP"))
    export(RELEASED, root, overwrite=True)
    assert [row["filename"] for row in sidecar(root, "scans.tsv")] == [
        "meg/sub-01_task-rest_meg.fif"
    ]
    assert len(list(root.rglob("*.fif"))) == 1


def test_a_folder_of_the_first_release(tmp_path):
    raw = read(export(RELEASED, tmp_path, mains=50).files[0])
    stored = mne.io.read_raw_fif(RELEASED / run_folder.ACQUIRED, verbose="error")
    np.testing.assert_array_equal(raw.get_data(), stored.get_data())
    for ours, theirs in zip(raw.info["chs"], stored.info["chs"], strict=True):
        np.testing.assert_array_equal(ours["loc"], theirs["loc"])
    assert annotated(raw) == [(0, 0, "1"), (74, 0, "eyes closed"), (100, 0, "1"), (200, 0, "1")]
    assert (raw.info["bads"], raw.info["line_freq"]) == (["OPM5"], 50)
    assert raw.info["meas_date"] == datetime(2026, 12, 18, 5, 54, 12, tzinfo=UTC)


def test_a_processed_folder_gives_its_raw_recording_and_the_mains_in_it(tmp_path):
    times = np.arange(1000) / 500
    field = 100 * np.sin(2 * np.pi * 60 * times) + np.random.default_rng(0).normal(size=1000)
    lines = "".join(f"{t},{b},{7 * (0.5 <= t < 0.6)}\n" for t, b in zip(times, field, strict=True))
    log = write(tmp_path / "log.csv", f"time,B,code\n{lines}")
    config = '[sensors]\nunit="pT"\ntriggers=["code"]\n[[clean]]\nstep="filter"\nmains=50'
    process(job_for_recording(log, write(tmp_path / "c.toml", config)), tmp_path / "run")
    raw = read(export(tmp_path / "run", tmp_path / "bids").files[0])
    np.testing.assert_allclose(raw.get_data("B")[0], field * 1e-12, rtol=1e-14)
    assert (annotated(raw), raw.info["line_freq"], raw.info["meas_date"]) == (
        [(250, 0, "7")],
        60,
        None,
    )
    log.unlink()
    with pytest.raises(InputError, match="only cleaned samples"):
        export(tmp_path / "run", tmp_path / "other")


def test_parts_keep_their_own_channels_coils_and_landmarks(tmp_path):
    shift = np.eye(4)
    shift[2, 3] = 0.04
    points = {"nasion": [0, 0.1, -0.04], "lpa": [-0.07, 0, -0.04], "rpa": [0.07, 0, -0.04]}
    record(
        tmp_path / "run", replace(BARE, dev_head=shift), config={"sensors": {"fiducials": points}}
    )
    later = SensorArray.create(["G1", "G2"], 500, coils=(4002, 6001))  # BTi's and KIT's
    data = record(tmp_path / "run" / "part-2", later, events=[Event(3, "marker", "go")])
    record(tmp_path / "run" / "part-10", later)
    first, second, _ = map(read, export(tmp_path / "run", root := tmp_path / "bids").files)
    np.testing.assert_allclose(first.info["dev_head_t"]["trans"], shift, atol=1e-7)
    landmarks = sidecar(root, "part1_coordsystem.json")["AnatomicalLandmarkCoordinates"]
    np.testing.assert_allclose(landmarks["NAS"], [0, 0.1, 0], atol=1e-7)
    np.testing.assert_array_equal(second.get_data(), data)
    assert (second.info["chs"][0]["coil_type"], annotated(second)) == (4002, [(3, 0, "go")])
    assert sidecar(root, "part2_events.tsv")[0]["sample"] == "3"
    assert sidecar(root, "part2_channels.tsv")[0]["type"] == "MEGGRADAXIAL"


def test_a_days_runs_name_themselves_and_share_their_empty_room(tmp_path):
    room = record(tmp_path / "room", subject="emptyroom", task="noise", empty_room=True)
    record(tmp_path / "other-room", subject="emptyroom", task="noise", empty_room=True)
    root = tmp_path / "bids"
    export(tmp_path / "other-room", root, None, None)
    for run in (1, 2):
        facts = {"subject": "01", "visit": "b", "task": "tap", "run": run, "notes": "Sneezed."}
        record(tmp_path / f"run{run}", room="../room", **facts)
        file = export(tmp_path / f"run{run}", root, None, None).files[-1]
        assert file.name == f"sub-01_ses-b_task-tap_run-0{run}_meg.fif"
        linked = get_bids_path_from_fname(file).find_empty_room(use_sidecar_only=True)
        np.testing.assert_array_equal(read_raw_bids(linked).get_data(), room)
    assert len(list(root.glob("sub-emptyroom/**/*.fif"))) == 2
    assert sidecar(root, "02_meg.json")["OperatorNotes"] == "Sneezed."
    shutil.rmtree(tmp_path / "room")
    assert "--empty-room" in export(tmp_path / "run1", root, "02").notes[0]


def test_a_run_is_dated_by_its_place_in_the_stream(tmp_path):
    info = mne.create_info(["A"], 200, "mag").set_meas_date(datetime(2024, 3, 16, tzinfo=UTC))
    record(tmp_path / "run", array_from_info(info), stream_start=18_000)
    raw = read(export(tmp_path / "run", tmp_path / "bids").files[0])
    assert raw.info["meas_date"] == datetime(2024, 3, 16, 0, 1, 30, tzinfo=UTC)


@pytest.mark.parametrize(("days_back", "day"), [(None, "19200101"), (40_000, "19140910")])
def test_anonymising_leaves_no_name_or_date_in_any_file(tmp_path, days_back, day):
    info = mne.create_info(["A", "B"], 200, "mag")
    info.set_meas_date(datetime(2024, 3, 16, 9, 30, tzinfo=UTC))
    info["subject_info"] = {"last_name": "Quillfeather", "birthday": date(1987, 6, 5), "sex": 2}
    info["experimenter"] = info["description"] = "Quillfeather"
    array = array_from_info(
        mne.Info({**info, "acq_pars": "Quillfeather", "proj_name": "Quillfeather"})
    )
    record(tmp_path / "room", array)
    data = record(tmp_path / "run", array, gaps=[(50, 60)], notes="Quillfeather", room="../room")
    done = export(tmp_path / "run", root := tmp_path / "bids", anonymise=True, days_back=days_back)
    everything = b"".join(
        bytes(f.relative_to(root)) + (c or b"") for f, c in contents(root).items()
    )
    stamp = int(info["meas_date"].timestamp()).to_bytes(4)
    assert not [
        word for word in (b"Quillfeather", b"2024-", b"20240316", stamp) if word in everything
    ]
    raw = read(done.files[1])
    assert f"{raw.info['meas_date']:%Y%m%d}" == day and f"ses-{day}" in done.files[0].name
    assert not mne.io.read_info(done.files[1])["subject_info"]
    assert annotated(raw)[0] == (50, 10, "BAD_ACQ_SKIP")
    np.testing.assert_array_equal(raw.get_data(), data)


def test_what_the_data_set_holds_is_kept(tmp_path):
    record(tmp_path / "run")
    export(tmp_path / "run", root := tmp_path / "bids")
    people = "participant_id\tgroup\r\nsub-01\tКонтроль"
    (root / "participants.tsv").write_text(people, encoding="cp1251", newline="")
    before = contents(root)
    with pytest.raises(InputError, match="--overwrite"):
        export(RELEASED, root)
    assert contents(root) == before
    assert "other coordinates" in export(RELEASED, root, task="tap").notes[-1]
    export(RELEASED, root, "sub-02")
    changed = {
        file.name
        for file, content in contents(root).items()
        if before.get(file, content) != content
    }
    assert changed == {"participants.tsv", "sub-01_scans.tsv"}
    expected = "participant_id\tgroup\nsub-01\tКонтроль\nsub-02\tn/a\n"
    assert (root / "participants.tsv").read_bytes() == expected.encode("cp1251")
    write(root / "participants.tsv", "participant_id,group\nsub-01,control\n")
    before = contents(root)
    with pytest.raises(InputError, match="tabs"):
        export(RELEASED, root, "03")
    assert contents(root) == before


def test_refusals_name_their_cause_and_write_nothing(tmp_path, monkeypatch):
    record(run := tmp_path / "run")
    record(tmp_path / "eeg", SensorArray.create(["Cz"], 200, "eeg"))
    root = tmp_path / "bids"
    for folder, subject, cause in [
        (run, None, "Give --subject"),
        (run, "../01", "no BIDS label"),
        (tmp_path, "01", "not a run folder"),
        (tmp_path / "eeg", "01", "not MEG"),
    ]:
        with pytest.raises(InputError, match=cause):
            export(folder, root, subject)
    claim = Claim(run)
    with pytest.raises(InputError, match="still being recorded"):
        export(run, root)
    claim.release()
    run_folder.write_summary(run, run_folder.read_summary(run) | {"state": "running"})
    with pytest.raises(InputError, match="rtmeg recover"):
        export(run, root)
    monkeypatch.setitem(sys.modules, "mne_bids", None)
    with pytest.raises(InputError, match=r"rtmeg\[bids\]"):
        command(run, root)
    assert not root.exists()
