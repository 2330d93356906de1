from functools import cache

import mne
import numpy as np
import pytest

from rtmeg import SSS, Block, Chain, InputError
from rtmeg.clean.movement import CompensatedSSS
from rtmeg.clean.sss import SssSettings
from rtmeg.config.model import Config
from rtmeg.jobs.cleaning import build_chain
from rtmeg.sensors.calibration import CrossTalk, FineCalibration
from rtmeg.sensors.info import array_from_info, info_from_array
from tests.support import scenes
from tests.support.poses import Told, moved, placed

ORIGIN, SOURCE = scenes.SQUID_ORIGIN, np.array([0.045, 0.01, 0.075])
INFO = scenes.squid_info(500.0)
ARRAY, FIRST = array_from_info(INFO), INFO["dev_head_t"]["trans"]
SECOND = moved(FIRST, [0.008, -0.012, 0.014], [6, 0, 5])
NOISE = ARRAY.nominal_noise[:, None]


@cache
def fields():
    return [
        scenes.dipole_field(placed(INFO, pose), SOURCE, 200e-9, ORIGIN)[:, None]
        for pose in (FIRST, SECOND)
    ]


def scene(count, jump):
    wave, after = np.sin(0.3 * np.arange(count)), np.arange(count) >= jump
    data = wave * np.where(after, fields()[1], fields()[0])
    return data + scenes.sensor_noise(INFO, count, np.random.default_rng(0), 1e-16), wave


def mismatch(ours, theirs):
    return np.linalg.norm((ours - theirs) / NOISE) / np.linalg.norm(theirs / NOISE)


@pytest.mark.parametrize(("regularize", "tolerance"), [(None, 1e-4), ("in", 0.005)])
def test_compensation_agrees_with_mne(regularize, tolerance):
    data = scene(200, 100)[0]
    quaternions = mne.transforms.rot_to_quat(np.array([FIRST[:3, :3], SECOND[:3, :3]]))
    table = np.column_stack([[0, 0.2], quaternions, [FIRST[:3, 3], SECOND[:3, 3]], np.ones((2, 3))])
    theirs = mne.preprocessing.maxwell_filter(
        mne.io.RawArray(data, INFO),
        origin=ORIGIN,
        head_pos=table,
        regularize=regularize,
        mc_interp="zero",
        bad_condition="ignore",
    ).get_data("meg")
    ours = Chain(ARRAY, [Told({100: SECOND}), CompensatedSSS(ORIGIN, regularize=bool(regularize))])
    ours = ours(data)
    for span in (slice(100), slice(125, None)):
        assert mismatch(ours[:, span], theirs[:, span]) < tolerance


def test_updates_leave_no_step_in_offsets_at_any_block_size():
    data = 1e3 * NOISE * np.random.default_rng(0).standard_normal((306, 1)) * np.ones(200)
    poses = {100: SECOND, 110: moved(SECOND, [0.005, 0, 0])}
    chains = [Chain(ARRAY, [Told(poses, hop=10), CompensatedSSS(ORIGIN, 6)]) for _ in range(2)]
    whole = chains[0](data)
    pieces = np.hstack([chains[1](data[:, start : start + 7]) for start in range(0, 200, 7)])
    assert mismatch(pieces, whole) < 1e-10
    largest = np.linalg.norm(np.diff(whole) / NOISE, axis=0).max()
    assert largest < 0.15 * np.linalg.norm((whole[:, -1:] - whole[:, :1]) / NOISE)


def test_the_temporal_extension_keeps_working_through_a_move():
    data, wave = scene(2000, 1500)
    ragged = 300 * NOISE * np.random.default_rng(1).standard_normal((306, 1))
    data += ragged * np.sin(0.11 * np.arange(2000))
    cleaned = Chain(ARRAY, [Told({1500: SECOND}), CompensatedSSS(ORIGIN, window=2.0)])(data)
    assert mismatch(cleaned[:, 1525:], fields()[0] * wave[1525:]) < 0.2
    assert mismatch(data[:, 1525:], fields()[0] * wave[1525:]) > 1


def test_calibrated_sensors_are_followed_and_the_operator_is_that_of_ideal_ones():
    rng = np.random.default_rng(2)
    gains = np.where(np.array(ARRAY.kinds) == "mag", 1 + 0.05 * rng.standard_normal(306), 1.0)
    corrections = np.outer(gains * (gains != 1), [1, 0, 0])
    leaks = np.eye(306) + 0.003 * rng.standard_normal((306, 306))
    step = CompensatedSSS(
        ORIGIN,
        calibration=FineCalibration(ARRAY.names, ARRAY.loc, corrections),
        cross_talk=CrossTalk(ARRAY.names, leaks),
    )
    chain = Chain(ARRAY, [Told({0: SECOND}), step])
    cleaned = chain(np.linalg.solve(leaks, fields()[1] / gains[:, None]))
    assert mismatch(cleaned, chain.operator.apply(fields()[1])) < 0.005
    assert mismatch(cleaned, fields()[0]) < 0.06


def test_another_recordings_pose_is_rebuilt_and_saved(tmp_path):
    path = tmp_path / "earlier_raw.fif"
    mne.io.RawArray(np.zeros((306, 5)), placed(INFO, SECOND)).save(path)
    chain = Chain(ARRAY, [Told({}), SssSettings(movement=path).build(tuple(ORIGIN))])
    assert mismatch(chain(fields()[0]), fields()[1]) < 0.05
    np.testing.assert_allclose(
        info_from_array(chain.output)["dev_head_t"]["trans"], SECOND, 0, 1e-6
    )
    assert chain.operator.pose == tuple(FIRST.ravel())


def test_only_a_head_that_has_sunk_far_gets_a_warning():
    poses = {50: moved(FIRST, [0.004, 0, 0.005]), 100: moved(FIRST, [0, 0, 0.03])}
    poses[150] = moved(FIRST, [0, 0, 0.032])
    chain = Chain(ARRAY, [Told(poses), CompensatedSSS(ORIGIN)])
    (warning,) = [e for block in chain.process(Block(0, scene(200, 0)[0])) for e in block.events]
    assert (warning.sample, warning.kind) == (100, "warning") and "30 mm" in warning.value


def test_a_still_head_gets_plain_sss():
    data = scene(20, 20)[0]
    still = Chain(ARRAY, [Told({0: FIRST}), CompensatedSSS(ORIGIN)])(data)
    assert mismatch(still, Chain(ARRAY, [SSS(ORIGIN)])(data)) < 1e-8


def test_movement_needs_tracking():
    with pytest.raises(InputError, match=r"Add \[tracking\]"):
        build_chain(Config(clean=[SssSettings(movement=True)]), ARRAY)
