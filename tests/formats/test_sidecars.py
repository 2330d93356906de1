"""Helmet tables, Cerca's files, configs, and files of the wrong kind."""

import json
import struct
import zipfile

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from rtmeg import InputError, open_recording
from rtmeg.folder.config_file import load_config
from rtmeg.models.geometry import read_geometry, read_slots, read_transform
from rtmeg.models.systems import read_calibration, read_covariance, read_cross_talk
from tests.support.running import write

PLACES = np.random.default_rng(1).uniform(0.02, 0.09, (6, 3)).round(5)
VOLTS = np.random.default_rng(2).normal(size=(4, 90))
CHANNELS = [
    ["status", "V0x2FnT", "name", "type"],
    ["good", "n/a", "Trigger 1 [Z]", "TRIG"],
    ["good", "2.7", "LJ [X]", "MEG MAG"],
    ["bad", "0,9", "NA [Y]", "MEGMAG"],
    ["good", "", "BNC 1 [Z]", "MISC"],
]


def tsv(path, rows):
    return write(path, "".join("\t".join(map(str, row)) + "\n" for row in rows))


@given(
    order=st.permutations(range(8)),
    marks=st.sampled_from([",.", ";,", "\t.", "\t,", " .", " ,"]),
    unit=st.sampled_from([("m", 1), ("cm", 100), ("mm", 1000)]),
    units_row=st.booleans(),
    title=st.sampled_from([[], ["Helm für Zoé", ""], ["# slot 1, checked; ok"] * 300]),
    repeated=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_helmet_in_any_ordinary_spelling_is_read_back(
    tmp_path_factory, order, marks, unit, units_row, title, repeated, encoding
):
    suffix = "" if units_row else f" ({unit[0]})"
    header = [["Name", *(f"P{axis}{suffix}" for axis in "xyz"), "Ox", "Oy", "Oz", "side"]]
    header += [["-", *[unit[0]] * 3, *"----"]] * units_row
    body = [
        [f"Süd{n} [Z]", *(f"{v * unit[1]:.5f}".replace(".", marks[1]) for v in place), *"001", "up"]
        for n, place in enumerate(PLACES)
    ]
    rows = [*header, *body[:3], *header * repeated, *body[3:]]
    lines = [*title, *(marks[0].join(row[n] for n in order) for row in rows)]
    path = tmp_path_factory.getbasetemp() / "helmet.txt"
    path.write_bytes("\r\n".join(lines).encode(encoding))
    geometry = read_geometry(path)
    assert geometry.names == [f"Süd{n} [Z]" for n in range(6)]
    np.testing.assert_allclose(geometry.loc[:, :3], PLACES)


def test_a_slot_map_leaves_out_empty_slots(tmp_path):
    rows = [["Slot", "Sensor"], ["FL1", "NA"], ["FL2", "none"], ["FL3", "none"], ["FL4", ""]]
    assert read_slots(tsv(tmp_path / "slots.tsv", rows)) == {"NA": "FL1"}


@pytest.fixture
def cerca(tmp_path):
    """A recording in three parts, with a joined copy beside them."""
    stored = np.vstack([500 + np.arange(90) / 1200, VOLTS]).astype(">f8")
    blocks = [struct.pack(">II", 5, 30) + part.tobytes() for part in np.hsplit(stored, 3)]
    for n, block in enumerate(blocks, 1):
        (tmp_path / f"a_meg_00{n}.cMEG").write_bytes(block)
    (tmp_path / "a_meg.cMEG").write_bytes(b"".join(blocks))
    tsv(tmp_path / "a_channels.tsv", CHANNELS)
    return tmp_path


@pytest.mark.parametrize(("name", "files"), [("_001", 4), ("_003", 4), ("", 2)])
def test_any_cerca_part_names_the_whole_and_each_channel_has_its_gain(cerca, name, files):
    recording = open_recording(cerca / f"a_meg{name}.cMEG")
    assert (recording.n_samples, recording.array.sfreq, recording.gaps) == (90, 1200, ())
    assert recording.array.kinds == ("stim", "mag", "mag", "misc")
    assert recording.array.bads == ("NA [Y]",)
    np.testing.assert_allclose(recording.read(0, 90).T, VOLTS.T / [1, 2.7e9, 0.9e9, 1])
    assert len(set(recording.files)) == files


def test_a_missing_cerca_part_is_named(cerca):
    write(cerca / "a_meg.json", json.dumps({"RecordingDuration": 60, "PowerLineFrequency": 0}))
    array = open_recording(cerca / "a_meg_001.cMEG").array
    assert array.line_freq is None
    assert "Is a part missing?" in array.notes[-1]
    (cerca / "a_meg_002.cMEG").unlink()
    with pytest.raises(InputError, match="Part 002"):
        open_recording(cerca / "a_meg_001.cMEG")


def test_cercas_helmet_table_places_channels_by_its_sensor_column(cerca):
    seated = {"FL1 X": "none", "FL1 Y": "NA Y", "FL2 X": "LJ X", "FL2 Y": "none"}
    rows = [[seated[slot], slot, *PLACES[n], 0, 0, 1] for n, slot in enumerate(seated)]
    header = ["Sensor", "Name", "Px", "Py", "Pz", "Ox", "Oy", "Oz"]
    helmet = tsv(cerca / "a_HelmConfig.tsv", [header, *rows, ["Helmet:", "S", "on", 1, 2, 2025]])
    recording = open_recording(cerca / "a_meg_001.cMEG")
    np.testing.assert_allclose(recording.array.loc[1:3, :3], PLACES[[2, 1]])
    assert helmet in recording.files
    assert set(seated) < set(read_geometry(helmet).names)


@pytest.mark.parametrize(
    "read",
    [
        read_geometry,
        read_slots,
        read_transform,
        read_calibration,
        read_cross_talk,
        read_covariance,
        load_config,
        open_recording,
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_file_of_another_kind_is_called_by_its_kind(tmp_path, read):
    scipy.io.savemat(tmp_path / "grad.mat", {"grad": PLACES})
    with zipfile.ZipFile(tmp_path / "renamed.csv", "w") as workbook:
        workbook.writestr("[Content_Types].xml", "")
    for name, kind in {"grad.mat": "MATLAB file", "renamed.csv": "workbook"}.items():
        with pytest.raises(InputError, match=f"is a {kind}"):
            read(tmp_path / name)


def test_an_oversized_table_is_refused_unread(tmp_path):
    with pytest.raises(InputError, match="over 16 MiB"):
        read_geometry(write(tmp_path / "log.csv", "1,2,3,4\n" * 2_200_000))


def test_windows_paths_in_a_config_are_found_or_explained(tmp_path):
    def geometry(typed):
        config = write(tmp_path / "c.toml", f"[sensors]\ngeometry = {typed}")
        return load_config(config).sensors.geometry

    (tmp_path / "helmets").mkdir()
    table = write(tmp_path / "helmets" / "new.tsv", "")
    assert geometry(r"'helmets\new.tsv'") == table
    with pytest.raises(InputError, match="backslash"):
        geometry(r'"helmets\new.tsv"')
    with pytest.raises(InputError, match="home folder"):
        geometry('"~helmets/new.tsv"')
    with pytest.raises(InputError, match="Windows path"):
        read_geometry(geometry(r"'D:\helmets\new.tsv'"))


def test_a_config_may_be_windows_1252_but_no_other_code_page(tmp_path):
    path = tmp_path / "c.toml"
    path.write_bytes('[sensors] # 21 °C\nunit = "µT"'.encode("cp1252"))
    assert load_config(path).sensors.unit == "µT"
    path.write_bytes('[sensors]\nbads = ["висок"]'.encode("cp1251"))
    with pytest.raises(InputError, match=r"Line 2 .* UTF-8"):
        load_config(path)
