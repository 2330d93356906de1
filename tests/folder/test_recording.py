import shutil
import struct
from contextlib import suppress
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtmeg import InputError, SensorArray, open_recording
from rtmeg.fif import layout as fif_layout
from rtmeg.fif.writer import FifWriter, fif_header
from rtmeg.folder.recover import recover
from rtmeg.jobs.job import job_for_recording
from rtmeg.jobs.offline import process
from rtmeg.text.tables import Table, read_rows
from tests.support.running import rows, table, write

SAMPLES = 50e-6 + 1e-15 * np.random.default_rng(0).standard_normal((2, 3000))
FIXTURE = Path(__file__).parent / "run_v1"


@pytest.fixture(scope="module")
def header():
    return fif_header(SensorArray.create(["A", "B"], 100.0))


@pytest.fixture(scope="module")
def small(header, tmp_path_factory):
    """The bytes of a closed recording with samples 0-4 and 7-9."""
    writer = FifWriter(tmp_path_factory.mktemp("small") / "acquired_raw.fif", header)
    for start, stop in ((0, 3), (3, 5), (7, 10)):
        writer.append(start, SAMPLES[:, start:stop])
    writer.close()
    return writer.path.read_bytes()


def test_splits_gaps_and_a_restart_read_back_exactly(header, tmp_path):
    path = tmp_path / "acquired_raw.fif"
    for spans in ([(0, 700), (650, 1000), (1200, 1500)], [(1400, 3000)]):
        writer = FifWriter(path, header, split_bytes=16_000)
        for start, stop in spans:
            writer.append(start, SAMPLES[:, start:stop])
    writer.close()
    expected = SAMPLES.copy()
    expected[:, 1000:1200] = 0
    raw, ours = mne.io.read_raw_fif(path), open_recording(path)
    assert len(raw.filenames) > 2
    assert max(name.stat().st_size for name in raw.filenames) <= 16_000
    np.testing.assert_array_equal(raw.get_data(), expected)
    np.testing.assert_array_equal(ours.read(0, ours.n_samples), expected)
    assert [(a["onset"], a["duration"], a["description"]) for a in raw.annotations] == [
        (10, 2, "BAD_ACQ_SKIP")
    ]
    assert ours.gaps == ((1000, 1200),)


def test_a_write_cut_short_at_any_byte_leaves_a_file_that_mne_reads(header, tmp_path, monkeypatch):
    writer = FifWriter(tmp_path / "acquired_raw.fif", header)
    writer.append(0, SAMPLES[:, :3])
    write_at = fif_layout.write_at

    def interrupted(file, position, content):
        nonlocal room
        write_at(file, position, content[:room])
        room -= len(content)
        if room <= 0:
            raise OSError

    monkeypatch.setattr(fif_layout, "write_at", interrupted)
    for kept in range(0, 49, 4):
        room = kept
        with pytest.raises(OSError):
            writer.append(3, SAMPLES[:, 3:5])
        np.testing.assert_array_equal(mne.io.read_raw_fif(writer.path).get_data(), SAMPLES[:, :3])


def test_a_tail_torn_at_any_byte_is_read_and_mended(small, tmp_path):
    path, first = tmp_path / "acquired_raw.fif", small.index(SAMPLES[:, 0].astype(">f8").tobytes())
    expected = SAMPLES[:, :10] * ~np.isin(np.arange(10), (5, 6))
    for size in range(first + 16, len(small)):
        path.write_bytes(small[:size])
        whole = 1 + max(
            n for n in range(10) if SAMPLES[:, n].astype(">f8").tobytes() in small[:size]
        )
        torn = open_recording(path)
        np.testing.assert_array_equal(torn.read(0, torn.n_samples), expected[:, :whole])
        assert "mended" in recover(tmp_path)[0]
        np.testing.assert_array_equal(mne.io.read_raw_fif(path).get_data(), expected[:, :whole])
    assert "intact" in recover(tmp_path)[0]


def test_a_file_without_a_whole_sample_is_left_alone(small, tmp_path):
    (tmp_path / "acquired_raw.fif").write_bytes(small[:300])
    with pytest.raises(InputError, match="unchanged"):
        recover(tmp_path)
    assert (tmp_path / "acquired_raw.fif").read_bytes() == small[:300]


def test_a_header_that_claims_a_huge_size_is_refused(small, tmp_path):
    count = struct.pack(">4i", 200, 3, 4, 0)
    (tmp_path / "a_raw.fif").write_bytes(
        small.replace(count + struct.pack(">i", 2), count + b"\x7f\xff\xff\xff")
    )
    with pytest.raises(InputError, match="2147483647 channels"):
        open_recording(tmp_path / "a_raw.fif")


@given(place=st.floats(0, 0.999), junk=st.binary(min_size=1, max_size=8))
def test_a_damaged_file_yields_buffers_within_it_or_a_plain_error(
    small, tmp_path_factory, place, junk
):
    path, at = tmp_path_factory.getbasetemp() / "fuzz_raw.fif", int(place * len(small))
    path.write_bytes(small[:at] + junk + small[at + len(junk) :])
    with suppress(InputError):
        assert all(layout.end <= path.stat().st_size for layout in fif_layout.read_layouts(path))


@given(
    text=st.text(st.characters(codec="utf-8"))
    | st.sampled_from(["=1+1", "-3", "'a", '"', "@x\n\\n"])
)
def test_text_in_a_table_stays_text(tmp_path_factory, text):
    stored = Table(tmp_path_factory.mktemp("table") / "t.tsv", ["value", "n"])
    stored.add({"value": text, "n": 1})
    stored.flush()
    assert read_rows(stored.path) == [{"value": text, "n": "1"}]
    assert not rows(stored.path)[0]["value"].startswith(("=", "@"))


def test_a_version_1_folder_opens_whole_and_reproduces(tmp_path):
    process(job_for_recording(FIXTURE), tmp_path / "again")
    for name in ("dipoles.tsv", "synchrony.tsv"):
        ours, stored = table(tmp_path / "again" / name), table(FIXTURE / name)
        for key in stored.dtype.names:
            np.testing.assert_allclose(
                ours[key], stored[key], atol=1e-3 * np.abs(stored[key]).max()
            )
    assert rows(tmp_path / "again" / "events.tsv") == rows(FIXTURE / "events.tsv")


def test_a_folder_from_a_later_release_is_refused(tmp_path):
    shutil.copytree(FIXTURE, tmp_path / "later")
    write(tmp_path / "later" / "run.json", '{"folder_version": 2}')
    with pytest.raises(InputError, match="Upgrade"):
        open_recording(tmp_path / "later")
