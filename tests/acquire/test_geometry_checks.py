from dataclasses import replace

import mne
import numpy as np
import pytest

from rtmeg import HFC, Block, Chain, SensorArray, open_recording
from rtmeg.acquire.sensors import apply_sensors
from rtmeg.config.sensors import SensorSettings
from rtmeg.errors import InputError
from rtmeg.jobs.inspection import inspect_job
from rtmeg.jobs.job import job_for_recording
from rtmeg.jobs.offline import process
from rtmeg.sensors.array import loc_from_axes
from rtmeg.sensors.doubts import geometry_doubts
from rtmeg.sensors.geometry import Geometry, place
from rtmeg.sensors.head import Head
from rtmeg.sensors.info import array_from_info, info_from_array

CENTRE = np.array([0.0, 0.01, 0.045])


def dome(n, lowest=-0.3):
    height, turn = np.linspace(lowest, 0.99, n), 2.4 * np.arange(n)
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])


def moved(x=0.0, y=0.0, z=0.0, axes=(1, 1, 1)):
    matrix = np.diag([*axes, 1.0])
    matrix[:3, 3] = CENTRE + np.array([x, y, z])
    return matrix


def helmet(**more):
    names, axes = [f"S{n}" for n in range(40)], dome(40)
    return SensorArray.create(names, 200, "mag", 0.12 * axes, axes, **{"dev_head": moved()} | more)


@pytest.fixture(scope="module")
def info(data):
    return mne.io.read_info(data / "person" / "audvis_raw.fif", verbose="error")


@pytest.fixture(scope="module")
def person(info):
    """With the EEG channels, and with only their digitised points."""
    return array_from_info(info), array_from_info(
        mne.pick_info(info, mne.pick_types(info, meg=True))
    )


def by_mne(info, kind):
    return mne.bem.fit_sphere_to_headshape(info, kind, units="m", verbose="error")[1]


@pytest.mark.parametrize("size", [0.55, 0.8, 1.0, 1.1])
@pytest.mark.parametrize("seed", range(3))
def test_long_heads_of_any_size_with_sensors_on_the_scalp_raise_no_doubt(size, seed):
    rng, semiaxes = np.random.default_rng(seed), size * np.array([0.074, 0.1, 0.09])
    shape = size * CENTRE + rng.permutation(dome(500))[:60] * semiaxes
    shape += 0.002 * rng.standard_normal(shape.shape)
    loc = loc_from_axes(size * CENTRE + dome(40) * (semiaxes + 0.006), dome(40))
    array = helmet(loc=loc, dev_head=np.eye(4), head_shape=shape)
    assert geometry_doubts(array) == []
    assert np.linalg.norm(Head.fit(array).origin - size * CENTRE) < 0.012


@pytest.mark.parametrize(
    "name", ["person/audvis_raw.fif", "squid/ctf_references_raw.fif", "squid/kit_references.con"]
)
def test_real_recordings_raise_no_doubt(data, name):
    assert geometry_doubts(open_recording(data / name).array) == []


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("count, spread", [(0, 0), (1, 0), (6, 0.005), (20, 0.3), (400, 0.003)])
def test_stray_points_leave_the_origin_at_mnes_for_the_clean_shape(
    info, person, seed, count, spread
):
    array, rng = person[0], np.random.default_rng(seed)
    strays = CENTRE + rng.uniform(0.15, 0.5) * dome(4)[seed] + rng.normal(0, spread, (count, 3))
    array = replace(array, head_shape=np.vstack([array.head_shape, strays, [np.nan] * 3]))
    assert np.linalg.norm(Head.fit(array).origin - by_mne(info, "extra")) < (
        2e-3 if count else 1e-5
    )
    assert geometry_doubts(array) == []


SCALP = CENTRE + dome(600) * [0.075, 0.098, 0.09]


@pytest.mark.parametrize(
    "shape",
    [
        SCALP[SCALP[:, 1] > 0.07],
        SCALP[SCALP[:, 0] > 0.01],
        SCALP[SCALP[:, 2] > 0.11],
        SCALP[abs(SCALP[:, 2] - 0.05) < 0.006],
        SCALP[::100],
        1000 * SCALP,
    ],
    ids=["brow", "side", "crown", "ring", "few", "millimetres"],
)
def test_an_unfit_shape_gives_way_to_electrodes_and_then_to_the_sensors(info, person, shape):
    for source in person:
        array = replace(source, head_shape=shape)
        assert np.linalg.norm(Head.fit(array).origin - by_mne(info, "eeg")) < 1e-3
        assert "fitted to the EEG positions" in geometry_doubts(array)[0]
    array = helmet(head_shape=shape)
    np.testing.assert_allclose(Head.fit(array).origin, CENTRE, atol=1e-9)
    assert "head shape was not used" in geometry_doubts(array)[0]


@pytest.mark.parametrize(
    "more, words",
    [
        ({"dev_head": moved(z=-0.11)}, "inside the head"),
        ({"dev_head": moved(y=0.06), "head_shape": SCALP}, "inside the head"),
        ({"dev_head": moved(z=0.2)}, "mm from the middle"),
        ({"dev_head": moved(z=45)}, "millimetres"),
        ({"dev_head": moved(axes=(-1, 1, 1))}, "reflection"),
        ({"dev_head": moved(axes=(-1, 1, -1))}, "upside down"),
        ({"dev_head": moved(z=np.nan), "head_shape": SCALP}, "not a rotation"),
        ({"loc": helmet().loc[[1, *range(1, 40)]]}, "S0 = S1"),
    ],
)
def test_implausible_geometry_is_named(more, words):
    [doubt] = geometry_doubts(helmet(**more))
    assert words in doubt


def test_an_origin_of_the_users_settles_a_partial_shape_but_not_a_wrong_transform():
    partial, own = helmet(head_shape=SCALP[SCALP[:, 1] > 0.07]), (0, 0, 0.04)
    assert geometry_doubts(partial, Head.fit(partial).origin)
    assert not geometry_doubts(partial, own)
    assert geometry_doubts(helmet(dev_head=moved(y=0.06), head_shape=SCALP), own)


def test_a_doubt_reaches_inspect_and_the_summary_until_it_is_settled(tmp_path):
    array, path = helmet(dev_head=moved(axes=(-1, 1, 1))), tmp_path / "mirrored_raw.fif"
    samples = 1e-13 * np.random.default_rng(0).standard_normal((40, 100))
    mne.io.RawArray(samples, info_from_array(array), verbose="error").save(path, verbose="error")
    (tmp_path / "empty.toml").touch()
    job = job_for_recording(path, tmp_path / "empty.toml")
    [doubt] = geometry_doubts(array)
    assert any(doubt in line for line in inspect_job(job))
    assert process(job, tmp_path / "out")["warnings"] == [doubt]
    np.savetxt(tmp_path / "right.txt", moved())
    noted = apply_sensors(array, SensorSettings())
    assert apply_sensors(noted, SensorSettings(head_transform=tmp_path / "right.txt")).notes == ()
    with pytest.raises(InputError, match="reflection"):
        apply_sensors(array, SensorSettings(head_transform=path))


def placed(slots, bads=()):
    names = [f"{slot} {axis}" for slot in ("L1", "L2") for axis in "YZ"]
    array = SensorArray.create(["A [Y]", "A [Z]", "B [Z]", "C [Y]", "u", "v"], 100, bads=bads)
    return place(array, Geometry(names, helmet().loc[:4], "a helmet"), slots).located.sum()


@pytest.mark.parametrize(
    "slots", [{"A": "L1", "B": "L1"}, {"B": "L1", "C": "L1"}, {"A": "L1", "u": "L1 Z"}]
)
def test_a_slot_holds_one_sensor(slots):
    with pytest.raises(InputError, match="same slot, L1"):
        placed(slots)


def test_a_slot_may_be_shared_by_its_axes_and_by_sensors_that_are_not_in_use():
    assert placed({"u": "L1 Y", "v": "L1 Z", "A": "L2", "spare": "L2"}) == 4
    assert placed({"A": "L1", "B": "L1"}, bads=("B [Z]",)) == 3


@pytest.mark.parametrize("dropped", [1, 29])
def test_compensated_data_need_their_references(data, dropped):
    info = mne.io.read_info(data / "squid" / "ctf_references_raw.fif", verbose="error")
    references = array_from_info(info).compensations[-1].references
    kept = [i for i, name in enumerate(info.ch_names) if name not in references[:dropped]]
    array = array_from_info(mne.pick_info(info, kept, verbose="error"))
    for model in Head.fit, lambda array: Chain(array, [HFC()]):
        with pytest.raises(InputError, match="reference channels"):
            model(array)
    [block] = Chain(array).process(Block(0, np.zeros((len(array), 4))))
    assert "grade 3" in block.events[0].value
