from dataclasses import replace
from datetime import UTC, datetime
from types import SimpleNamespace

import mne
import numpy as np
import pytest

from rtmeg import InputError, SensorArray, array_from_info, open_recording
from rtmeg.config.model import Config
from rtmeg.fif.claims import Claim
from rtmeg.fif.writer import FifWriter, fif_header
from rtmeg.folder.recover import recover
from rtmeg.folder.run_folder import RunFolder
from rtmeg.formats import fil_reader
from rtmeg.sensors.array import Annotation
from rtmeg.sensors.info import array_from_file, info_from_array

SAMPLES = 1e-12 * np.random.default_rng(0).standard_normal((3, 2000))


def listed(raw):
    return [
        (round(a["onset"], 4), round(a["duration"], 4), a["description"], a.get("ch_names", ()))
        for a in raw.annotations
    ]


@pytest.mark.parametrize("date", [None, datetime(2021, 3, 4, 5, 6, 7, 890, UTC)])
def test_a_recordings_own_facts_outlast_splits_and_a_restart(date, tmp_path):
    raw = mne.io.RawArray(SAMPLES, mne.create_info(3, 250.0, "mag"), first_samp=7001)
    raw.set_meas_date(date)
    raw.set_annotations(mne.Annotations([1, 6.5], [0, 1], ["a:ü", "BAD_x"], ch_names=[[], ["1"]]))
    raw.add_proj(mne.compute_proj_raw(raw, n_mag=1)).apply_proj().save(tmp_path / "in_raw.fif")
    source, path = open_recording(tmp_path / "in_raw.fif"), tmp_path / "acquired_raw.fif"
    header = fif_header(SensorArray.from_json(source.array.to_json()))
    for start, stop in ((0, 1200), (1100, 2000)):
        writer = FifWriter(path, header, split_bytes=20_000)
        writer.append(start, SAMPLES[:, start:stop])
        writer.close()
    assert "2000 samples" in recover(tmp_path)[0]
    again, ours = mne.io.read_raw_fif(path), open_recording(path)
    assert (again.first_samp, again.info["meas_date"], again.proj) == (7001, date, True)
    assert listed(again) == listed(raw)
    np.testing.assert_array_equal(again.get_data(), SAMPLES)
    assert ours.events == source.events and ours.array.first_sample == 7001
    assert [(e.sample, e.kind, e.length) for e in ours.events] == [
        (250, "marker", 0),
        (1625, "marker", 250),
    ]
    assert len(again.filenames) > 2 and set(again.filenames) <= set(ours.files)


def test_annotations_end_where_a_replay_leaves_the_files_time(tmp_path):
    notes = Annotation(1, 0, "before"), Annotation(2, 4, "across"), Annotation(5, 1, "after")
    array = SensorArray.create("ABC", 100.0, first_sample=500, annotations=notes)
    writer = FifWriter(tmp_path / "a_raw.fif", fif_header(array))
    writer.append(0, SAMPLES)
    writer.end_annotations(300)
    writer.close()
    assert listed(mne.io.read_raw_fif(writer.path)) == [(6, 0, "before", ()), (7, 1, "across", ())]
    assert [event.value for event in open_recording(writer.path).events] == ["before", "across"]


def test_names_beyond_ascii_keep_their_marks_and_projectors(tmp_path):
    raw = mne.io.RawArray(SAMPLES, mne.create_info(["Öhr", "βγδε", "C"], 100.0, "mag"))
    array = array_from_info(raw.add_proj(mne.compute_proj_raw(raw, n_mag=1)).info)
    writer = FifWriter(tmp_path / "a_raw.fif", fif_header(replace(array, bads=("βγδε",))))
    writer.append(0, SAMPLES)
    writer.mark_bad(["Öhr"])
    writer.close()
    info = mne.io.read_info(writer.path)
    assert info["ch_names"][0] == "&#214;hr" and set(info["bads"]) == set(info["ch_names"][:2])
    assert info["projs"][0]["data"]["col_names"] == info["ch_names"]


def test_an_identity_transform_needs_a_digitised_head_and_sensors_outside_a_dewar():
    info = mne.create_info(3, 100.0, "mag")
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    assert array_from_file(info).frame == "device"
    assert info_from_array(array_from_file(info))["dev_head_t"] == info["dev_head_t"]
    points = {"nasion": [0, 0.1, 0], "lpa": [-0.08, 0, 0], "rpa": [0.08, 0, 0]}
    info.set_montage(mne.channels.make_dig_montage(**points, coord_frame="head"))
    assert array_from_file(info).frame == "device" and "stand-in" in array_from_file(info).notes[0]
    for channel in info["chs"]:
        channel["coil_type"] = 8002
    assert array_from_file(info).frame == "head"


@pytest.mark.parametrize("scale", [1, 1e12, 1e15, 1e19])
@pytest.mark.parametrize("rounded", [np.asarray, np.float32, np.sign])
def test_the_precision_of_a_bin_is_told_from_its_numbers(scale, rounded, tmp_path):
    values = np.vstack([rounded(scale * SAMPLES), np.zeros((3, 2000))]).T
    for precision, dtype in (("single", ">f4"), ("double", ">f8")):
        values.astype(dtype).tofile(tmp_path / "a_meg.bin")
        assert fil_reader._precision(tmp_path / "a_meg.bin") == precision


def test_recover_waits_for_a_writer_that_is_just_dying(tmp_path, monkeypatch):
    writer = FifWriter(tmp_path / "acquired_raw.fif", fif_header(SensorArray.create("ABC", 100.0)))
    writer.append(0, SAMPLES)
    writer.close()
    dying = Claim(tmp_path)
    moments = iter([lambda: None, dying.release])
    clock = SimpleNamespace(sleep=lambda _: next(moments)())
    monkeypatch.setattr("rtmeg.folder.recover.time", clock)
    assert "2000 samples" in recover(tmp_path)[0]


def test_recover_waits_for_every_writer_of_every_part(tmp_path, monkeypatch):
    monkeypatch.setattr("rtmeg.folder.recover._WATCH", 0.01)
    array = SensorArray.create("ABC", 100.0)
    for place in (tmp_path, tmp_path / "part-2"):
        folder = RunFolder(place, array, Config(), {})
        writer = FifWriter(place / "acquired_raw.fif", fif_header(array))
        writer.append(0, SAMPLES)
        first, last = writer.close, lambda folder=folder: folder.close("complete", {})
        for close in (first, last) if place == tmp_path else (last, first):
            with pytest.raises(InputError, match="still being recorded"):
                recover(tmp_path)
            close()
    (tmp_path / ".writing-killed").touch()
    assert len(recover(tmp_path)) == 2 and not list(tmp_path.rglob(".writing-*"))
