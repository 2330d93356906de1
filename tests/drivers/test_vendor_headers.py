"""Real CTF and MEGIN headers, as their senders pass them on, against MNE's reading of the files."""

import gzip
import struct
from contextlib import closing
from dataclasses import replace

import mne
import numpy as np
import pytest

from hardware_drivers.fieldtrip import fif_tree, neuromag
from hardware_drivers.fieldtrip.emulator import FieldTripEmulator
from hardware_drivers.fieldtrip.header import describe
from hardware_drivers.fieldtrip.res4 import Res4
from rtmeg import DeviceError, array_from_info
from rtmeg.sensors.info import info_from_array
from tests.support.devices import buffer_header, opened

RECORD, ROW = 1328, 1992


def recorded(array, samples, folder):
    raw = mne.io.RawArray(samples, info_from_array(array))
    raw.save(folder / "live_raw.fif", fmt="double")
    return mne.io.read_raw_fif(folder / "live_raw.fif", preload=True)


class CtfFile:
    """A real res4 file that a test may alter. Its parts are counted from its end."""

    def __init__(self, data, name):
        self.content = bytearray(gzip.decompress((data / "ctf" / f"{name}.res4.gz").read_bytes()))
        parsed = Res4.parse(bytes(self.content))
        self.names, self.types = list(parsed.names), parsed.channels["type"]
        self.rows = len(self.content) - ROW * len(parsed.compensations)
        self.records = self.rows - 2 - RECORD * len(self.names)

    def name_at(self, index):
        return self.records - 32 * (len(self.names) - index)

    def streamed(self, names=None):
        chunk = self.content.copy()
        for index, name in enumerate(self.names):
            chunk[self.name_at(index) + len(name)] = 0
        return describe(buffer_header(names or self.names, 7, {7: bytes(chunk)}), None)

    def read_by_mne(self, counts, folder):
        content = self.content.copy()
        content[1288:1292] = struct.pack(">i", counts.shape[1])
        for at in self.records + RECORD * np.flatnonzero(self.types == 9):
            content[at + 48 : at + 72] = bytes(24)  # the electrode's position
        (folder := folder / "run.ds").mkdir()
        (folder / "run.res4").write_bytes(content)
        (folder / "run.meg4").write_bytes(b"MEG41CP\0" + counts.astype(">i4").tobytes())
        return mne.io.read_raw_ctf(folder, "ignore", preload=True, clean_names=True)


@pytest.mark.parametrize(("name", "grade"), [("somMDYO-18av", 0), ("testdata_ctf", 3)])
def test_a_live_ctf_recording_changes_grade_as_the_data_set_does(data, tmp_path, name, grade):
    file = CtfFile(data, name)
    counts = np.random.default_rng(1).integers(-9999, 9999, (len(file.names), 5))
    expected = file.read_by_mne(counts, tmp_path)
    picks = [i for i, kind in enumerate(file.types) if kind != 5 or i % 2][::-1]
    array, scales = file.streamed([file.names[i] for i in picks])
    found = recorded(array, counts[picks] * scales[:, None], tmp_path)
    assert found.info["meas_date"] == expected.info["meas_date"]
    assert found.compensation_grade == expected.compensation_grade == 3 - grade
    magnetic = array.of_kind("mag", "ref_meg")
    places = [expected.info["chs"][picks[i]]["loc"] for i in magnetic]
    np.testing.assert_allclose(array.loc[magnetic], places)
    found, expected = (
        raw.apply_gradient_compensation(grade).get_data(array.named(magnetic))
        for raw in (found, expected)
    )
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def test_a_ctf_header_with_a_sites_oddities(data, tmp_path):
    file = CtfFile(data, "testdata_ctf")
    file.content[1033:1046] = "3. März 2020\0".encode("latin-1")
    file.content[1712:1719] = "Müller\0".encode("latin-1")
    for index in np.flatnonzero(file.types == 9):
        file.content[file.name_at(index) + 3], file.names[index] = ord(" "), "EEG"
    dead = file.records + RECORD * file.names.index("MLC12")
    file.content[dead + 8 : dead + 16] = bytes(8)
    file.content[file.rows : file.rows + 5] = b"GONE\0"  # a row for a sensor that is not there
    struct.pack_into(">h", file.content, len(file.content) - ROW + 40, 2)  # and a short one
    array, scales = file.streamed()
    assert array.named(array.of_kind("eeg"))[:2] == ["EEG", "EEG#2"]
    assert array.bads == ("MLC12",) and np.isfinite(scales).all()
    info = recorded(array, np.zeros((len(array), 1)), tmp_path).info
    assert info["meas_date"] is None and len(info["comps"]) == 5


def test_ctf_data_need_tables_only_above_grade_0(data):
    plain, graded = CtfFile(data, "testdata_ctf"), CtfFile(data, "somMDYO-18av")
    for file in (plain, graded):
        file.content[file.rows - 2 :] = bytes(2)
    assert plain.streamed()[0].compensations == ()
    with pytest.raises(DeviceError, match="grade 3, but the header has no table"):
        graded.streamed()


@pytest.fixture
def megin(data):
    """A subject's header, with the head-coil hardware and mains of a later system's."""
    info = mne.io.read_info(data / "person" / "audvis_raw.fif")
    later = mne.io.read_info(data / "squid" / "vectorview_empty_room_raw.fif")
    return mne.Info({**info, "hpi_subsystem": later["hpi_subsystem"], "line_freq": 60.0})


def test_a_live_megin_recording_keeps_the_whole_header(megin, tmp_path):
    sent = array_from_info(mne.pick_info(megin, range(30)))
    with (
        closing(FieldTripEmulator(sent, 0)) as emulator,
        opened(**emulator.source) as (driver, array),
    ):
        assert struct.unpack_from("<4i", emulator.chunks[8]) == (100, 31, 20, 0)
        assert set(emulator.chunks) == {8, 9, 10}
        emulator.send(np.zeros((len(sent), 28)))
        assert not driver.read(0.1).events
        emulator.begin(sent)
        driver.close()
        driver.open()
        emulator.send(np.zeros((len(sent), 28)))
        assert "left over" in driver.read(0.1).events[0].value
    found = recorded(array, np.zeros((len(array), 1)), tmp_path).info
    assert not array.notes
    assert (found["meas_date"], found["line_freq"]) == (megin["meas_date"], 60)
    assert found["dig"] == megin["dig"] and found["projs"] == megin["projs"]
    for key in ("dev_head_t", "hpi_subsystem", "lowpass", "highpass"):
        np.testing.assert_equal(found[key], megin[key])
    np.testing.assert_equal(found["hpi_meas"][0]["hpi_coils"], megin["hpi_meas"][0]["hpi_coils"])
    for key in ("dig_points", "order", "used", "moments", "goodness"):
        np.testing.assert_equal(found["hpi_results"][0][key], megin["hpi_results"][0][key])


def test_the_vendors_own_tags_with_active_shielding(data):
    path = data / "squid" / "vectorview_empty_room_raw.fif"
    expected = mne.io.read_raw_fif(path, allow_maxshield="yes").info
    tags = fif_tree.parse(path.read_bytes()).blocks(100)[0].flat()
    opened_raw = tags.index(fif_tree.Leaf.integer(104, 119)) + 1
    chunk = fif_tree.pack(tags[:opened_raw], little=True)
    array, _ = describe(buffer_header(expected.ch_names, 9, {8: chunk}), None)
    [note] = array.notes
    assert "active shielding" in note and len(array.projectors) == len(expected["projs"])
    np.testing.assert_equal(info_from_array(array)["hpi_subsystem"], expected["hpi_subsystem"])


def test_a_damaged_digitisation_costs_neither_the_channels_nor_the_head(megin):
    sent = array_from_info(mne.pick_info(megin, range(6)))
    chunks = neuromag.write_chunks(sent)
    chunks[9] = fif_tree.pack([fif_tree.Leaf(213, 10, b"torn")])
    array, _ = describe(buffer_header(sent.names, 9, chunks), None)
    assert "Only the channels and head transform" in array.notes[0]
    np.testing.assert_allclose(array.head_loc, sent.head_loc, atol=1e-7)


def test_the_hpi_result_overrules_the_headers_transform_and_says_so(megin):
    sent = array_from_info(mne.pick_info(megin, range(6)))
    moved = np.eye(4)
    moved[2, 3] = 0.0625
    chunks = neuromag.write_chunks(replace(sent, dev_head=moved))
    tree = fif_tree.parse(chunks[8]).blocks(100)[0]
    tree.blocks(101)[0].leaves += fif_tree.parse(neuromag.write_chunks(sent)[10]).tags(222)
    chunks[8] = fif_tree.pack(tree.flat(), little=True)
    array, _ = describe(buffer_header(sent.names, 9, chunks), None)
    np.testing.assert_array_equal(array.dev_head, moved)
    assert "different head transforms" in array.notes[0]


def test_an_identity_transform_from_a_dewar_is_no_head_frame(megin):
    sent = array_from_info(megin)
    chunks = neuromag.write_chunks(replace(sent, dev_head=np.eye(4)))
    array, _ = describe(buffer_header(sent.names, 9, chunks), None)
    assert array.dev_head is None and "stand-in" in array.notes[-1]


def test_a_matrix_of_doubles_changes_byte_order():
    big, little = (struct.pack(f"{order}2d3i", 1.5, -2.0, 2, 1, 2) for order in "><")
    leaf = fif_tree.Leaf(3415, 0x40000005, big)
    chunk = fif_tree.pack([leaf], little=True)
    assert chunk.endswith(little) and fif_tree.parse(chunk).leaves == [leaf]
