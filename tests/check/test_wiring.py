import re

import numpy as np
import pytest

from rtmeg.errors import InputError
from tests.support import rooms
from tests.support.scenes import as_raw


def named(info, text):
    return {i for i, name in enumerate(info["ch_names"]) if name in text}


@pytest.mark.parametrize(("kind", "sources"), [("XYZ", 3), ("YZ", 2), ("Z", 3), ("vectorview", 3)])
def test_faults_are_named_and_the_corrected_geometry_passes(check, tmp_path, kind, sources):
    info, samples = rooms.scene(kind, seed=1, sources=sources)
    names = info["ch_names"]
    status, said = check(as_raw(info, samples))
    assert (status, named(info, said)) == (0, set())

    samples[[4, 20]] *= -1
    samples[[9, 39]] = samples[[39, 9]]
    samples[32] *= 3
    saved = tmp_path / ("mended.fif" if kind == "vectorview" else "mended.tsv")
    status, said = check(as_raw(info, samples), "--save", saved)
    assert (status, named(info, said)) == (1, {4, 20, 9, 39, 32})
    assert f"{names[4]}: reversed" in said and f"{names[20]}: reversed" in said
    assert f"{names[9]}: swapped with {names[39]}" in said
    assert float(re.search(r"gain is (\S+)", said)[1]) == pytest.approx(3, rel=0.08)

    status, said = check(as_raw(info, samples), sensors=f"geometry='{saved}'\nbads=['{names[32]}']")
    assert (status, named(info, said)) == (0, set())


def test_a_file_is_never_written_over(check, tmp_path):
    (tmp_path / "mine.tsv").write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        check(tmp_path / "unread_raw.fif", "--save", tmp_path / "mine.tsv")
    assert (tmp_path / "mine.tsv").read_text() == "mine"


@pytest.mark.parametrize(("kind", "letter"), [("XYZ", "Z"), ("YZ", "Z")])
def test_a_whole_axis_reversed(check, tmp_path, kind, letter):
    info, samples = rooms.scene(kind, sources=2)
    axis = [i for i, name in enumerate(info["ch_names"]) if f"[{letter}]" in name][1:]
    samples[axis] *= -1
    status, said = check(as_raw(info, samples), "--save", tmp_path / "mended.tsv")
    assert (status, named(info, said)) == (1, set(axis))
    assert f"whole {letter} axis is reversed" in said
    assert check(as_raw(info, samples), sensors="geometry='mended.tsv'")[0] == 0


def test_turned_sensors_a_ring_and_a_reference(check, tmp_path):
    info, samples = rooms.scene("XYZ", sources=5, gain_error=0.01)
    c, s = np.cos(np.radians(40)), np.sin(np.radians(40))
    samples[[0, 1]] = [[c, s], [-s, c]] @ samples[[0, 1]]
    samples[[30, 31]] = [[0, 1], [-1, 0]] @ samples[[30, 31]]
    samples[[60, 61, 62]] = samples[[61, 62, 60]]
    samples[-2] *= -1
    status, said = check(as_raw(info, samples), "--save", tmp_path / "mended.tsv")
    assert (status, named(info, said)) == (1, {0, 1, 30, 31, 60, 61, 62, len(samples) - 2})
    angles = [int(angle) for angle in re.findall(r"(\d+)°", said)]
    assert angles == pytest.approx([40, 40], abs=3)
    assert check(as_raw(info, samples), sensors="geometry='mended.tsv'")[0] == 0


def test_dead_channels_are_named_but_not_the_marked_or_unplaced(check):
    info, samples = rooms.scene("YZ")
    samples[3], samples[8], samples[40, 100:103] = 1e-9, np.nan, np.nan
    samples[12] = 2e-13 * np.random.default_rng(0).standard_normal(samples.shape[1])
    samples[[20, 21]] *= -1
    raw = as_raw(info, samples)
    raw.info["bads"] = [info["ch_names"][20]]
    raw.info["chs"][21]["loc"][:] = np.nan
    status, said = check(raw)
    assert (status, named(info, said), said.count(": dead")) == (1, {3, 8, 12}, 3)


def test_a_cluster_of_reversed_channels(check):
    info, samples = rooms.scene("YZ", seed=3)
    samples[:20] *= -1
    assert named(info, check(as_raw(info, samples))[1]) == set(range(20))


@pytest.mark.parametrize("n_sensors", [30, 48])
def test_a_brain_in_a_quiet_room_accuses_no_one(check, n_sensors):
    info, samples = rooms.scene("Z", room=0.0, n_sensors=n_sensors)
    status, said = check(as_raw(info, samples))
    assert (status, named(info, said)) == (0, set())
    assert "too quiet" in said


def test_the_wrong_table_is_not_taken_for_a_quiet_room(check):
    info, samples = rooms.scene("YZ")
    status, said = check(as_raw(info, np.random.default_rng(0).permutation(samples)))
    assert (status, named(info, said)) == (1, set())
    assert "geometry as a whole" in said
