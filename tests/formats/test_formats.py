import shutil
from contextlib import suppress

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtmeg import InputError, SensorArray, open_recording
from rtmeg.acquire.sensors import apply_sensors
from rtmeg.config.sensors import SensorSettings
from rtmeg.jobs.inspection import inspect_job
from rtmeg.jobs.job import job_for_recording
from rtmeg.jobs.offline import process
from rtmeg.models.geometry import read_geometry
from tests.support.running import table, write

LOG = "time,B1 (pT),B2 [nT],trigger\n" + "".join(
    f"{n / 100},{n}.5,-2e-1,0\n" for n in (*range(50), *range(60, 99))
)
HELMET = "name,Px,Py,Pz,Ox,Oy,Oz\nCH1,10.5,0,100,0,0,2\nCH12,-90,0.5,20,-1,0,0\n"
SAVED = {
    "clean": lambda text: text.encode(),
    "excel": lambda text: (
        "Title;;\r\n\r\n"
        + text.replace(",", ";").replace(".", ",").replace("\n", ";\r\n")
        + ";;\r\n"
    ).encode("utf-8-sig"),
    "unicode text": lambda text: (
        text.replace(",", "\t").replace("time", "TIME").replace("name", " Name ").encode("utf-16")
    ),
    "quoted": lambda text: "".join(
        '"' + line.replace(",", '","').replace(".", ",") + '"\r' for line in text.splitlines()
    ).encode(),
}


@pytest.mark.parametrize(
    ("name", "channels", "sfreq", "n_samples"),
    [
        ("opm/20220623_095714.cMEG", 136, 1200, 1200),
        ("opm/quspin_N1_test_data.lvm", 224, 375, 39),
        ("opm/sample_flrecorder_sin1hz.fif", 2, 1000, 59_999),
        ("squid/kit_references.con", 257, 1000, 200),
        ("xdf/minimal.xdf", 3, 10, 9),
        ("xdf/empty_streams.xdf", 1, 1, 10),
    ],
)
def test_real_recordings_open_and_process_with_no_config(
    data, tmp_path, name, channels, sfreq, n_samples
):
    recording = open_recording(data / name)
    assert (len(recording.array), recording.array.sfreq, recording.n_samples) == (
        channels,
        sfreq,
        n_samples,
    )
    assert process(job_for_recording(data / name), tmp_path / "out")["samples"] == n_samples
    assert mne.io.read_raw_fif(tmp_path / "out" / "clean_raw.fif").ch_names == list(
        recording.array.names
    )


def test_units_of_real_recordings(data):
    assert open_recording(data / "opm" / "quspin_N1_test_data.lvm").read(0, 1)[
        0, 0
    ] == pytest.approx(-8.21497e-12, abs=1e-18)
    volts = np.fromfile(data / "opm" / "20220623_095714.cMEG", ">f8", 137 * 120, offset=8).reshape(
        137, 120
    )
    np.testing.assert_allclose(
        open_recording(data / "opm" / "20220623_095714.cMEG").read(5, 130)[8:, :115],
        volts[9:, 5:] / 2.7e9,
    )


def test_xdf_keeps_its_markers_and_the_gap_at_a_clock_reset(data):
    recording = open_recording(data / "xdf" / "clock_resets.xdf")
    assert recording.n_samples - sum(stop - start for start, stop in recording.gaps) == 27_815
    assert max(stop - start for start, stop in recording.gaps) > 20_000
    assert len(recording.events) > 150


def test_a_fil_recording_names_its_unplaced_channels_and_explains_its_chain(data, tmp_path):
    for name in ("fil_meg.json", "fil_channels.tsv", "fil_positions.tsv"):
        shutil.copyfile(data / "opm" / name, tmp_path / name)
    np.full((600, 82), 250, ">f4").tofile(tmp_path / "fil_meg.bin")
    assert open_recording(tmp_path / "fil_meg.bin").read(0, 1)[0, 0] == pytest.approx(
        250e-15, abs=1e-20
    )
    said = "\n".join(inspect_job(job_for_recording(tmp_path / "fil_meg.bin")))
    for expected in (
        "left out of spatial steps",
        "hfc: order 2",
        "68 channels with several axes",
        "noise gain 0.94",
    ):
        assert expected in said


@pytest.mark.parametrize("form", SAVED)
def test_a_log_reads_the_same_however_it_was_saved(tmp_path, form):
    (tmp_path / "log.csv").write_bytes(SAVED[form](LOG))
    recording = open_recording(tmp_path / "log.csv")
    assert (recording.array.names, recording.array.kinds) == (
        ("B1", "B2", "trigger"),
        ("mag", "mag", "stim"),
    )
    assert (recording.array.sfreq, recording.gaps) == (100, ((50, 60),))
    np.testing.assert_allclose(recording.read(61, 62)[:, 0], [61.5e-12, -0.2e-9, 0])


def test_a_log_without_units_or_geometry_is_filtered_and_modelled(tmp_path):
    rng = np.random.default_rng(0)
    stamps = np.arange(600) * 5 + rng.uniform(0, 4, 600)
    np.savetxt(
        tmp_path / "a.txt",
        np.column_stack([stamps, 99 + rng.random((600, 2))]),
        header="time_ms a b",
    )
    assert open_recording(tmp_path / "a.txt").gaps == ()
    assert open_recording(tmp_path / "a.txt", "nT").read(0, 1).min() == pytest.approx(
        99.5e-9, rel=0.01
    )
    process(job_for_recording(tmp_path / "a.txt"), tmp_path / "out")
    assert np.isfinite(table(tmp_path / "out" / "synchrony.tsv")["s"]).all()
    assert np.abs(mne.io.read_raw_fif(tmp_path / "out" / "clean_raw.fif").get_data()).max() < 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("7.5", "x", 'Line 9 .* "x"'),
        (",7.5", "", "Line 9 .* 3 cells"),
        ("time", "n", "time column"),
    ],
)
def test_a_damaged_log_is_refused_at_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        open_recording(write(tmp_path / "log.csv", LOG.replace(old, new, 1)))


@pytest.mark.parametrize("form", SAVED)
def test_geometry_reads_the_same_and_names_match_exactly(tmp_path, form):
    (tmp_path / "h.csv").write_bytes(SAVED[form](HELMET))
    array = apply_sensors(
        SensorArray.create(["CH12", "CH1", "CH123"], 100),
        SensorSettings(geometry=tmp_path / "h.csv"),
    )
    np.testing.assert_allclose(
        array.loc[:2, [0, 1, 2, 9, 10, 11]],
        [[-0.09, 0.0005, 0.02, -1, 0, 0], [0.0105, 0, 0.1, 0, 0, 1]],
    )
    assert "(in mm)" in array.notes[0]
    assert "CH123" in array.notes[1]


@given(place=st.floats(0, 1), junk=st.text(',;\t\n"-.e9x\0', max_size=5))
def test_a_damaged_table_reads_or_gets_a_plain_error(tmp_path_factory, place, junk):
    at = int(place * len(HELMET))
    with suppress(InputError):
        geometry = read_geometry(
            write(
                tmp_path_factory.getbasetemp() / "fuzz.csv", HELMET[:at] + junk + HELMET[at + 2 :]
            )
        )
        assert geometry.loc.shape == (len(geometry.names), 12)


def test_every_real_helmet_comes_out_in_metres(data):
    helmets = {path.name: read_geometry(path) for path in (data / "helmets").iterdir()}
    for geometry in helmets.values():
        assert 0.05 < np.median(np.linalg.norm(geometry.loc[:, :3], axis=1)) < 0.16
    assert len(helmets["wholeheadcast_opti_test.txt"].names) == 123
    array = SensorArray.create(["LJ [Y]", "LJ [Z]"], 100)
    first, second = (
        apply_sensors(
            array,
            SensorSettings(
                geometry=data / "helmets" / f"M1p5_adult_L_{n}.tsv", slots={"LJ": "FL1"}
            ),
        ).loc
        for n in ("info", "locs")
    )
    np.testing.assert_allclose(first, second, atol=1e-4)
    np.testing.assert_allclose(first[1, 9:], [0.53629, -0.82452, -0.18044], atol=1e-4)


def test_a_head_transform_from_fiducials_or_a_file_equals_mnes(tmp_path):
    points = {
        "nasion": (0.01, 0.1, -0.02),
        "lpa": (-0.07, 0.01, -0.05),
        "rpa": (0.075, -0.005, -0.04),
    }
    expected = mne.transforms.get_ras_to_neuromag_trans(*map(np.array, points.values()))
    np.savetxt(tmp_path / "t.txt", expected)
    mne.write_trans(
        tmp_path / "t-trans.fif", mne.transforms.Transform("head", "meg", np.linalg.inv(expected))
    )
    for keys in (
        {"fiducials": points},
        *({"head_transform": tmp_path / n} for n in ("t.txt", "t-trans.fif")),
    ):
        np.testing.assert_allclose(
            apply_sensors(SensorArray.create("a", 1), SensorSettings(**keys)).dev_head,
            expected,
            atol=1e-6,
        )
