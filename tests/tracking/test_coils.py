import mne
import numpy as np
import pytest

from hardware_drivers.fieldtrip import neuromag
from rtmeg.clean.chain import Chain
from rtmeg.clean.filters import Filter
from rtmeg.clean.sss import SssSettings
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.info import array_from_file
from rtmeg.stream.block import Block, Flag
from rtmeg.tracking import TrackingSettings
from rtmeg.tracking.pos_file import pose_of, read_pos
from tests.support import head_coils
from tests.support.poses import moved
from tests.support.tracking import Tracked, apart, quiet_simulation

COILS = [83, 143, 203, 263]


@pytest.fixture(scope="module")
def person(data):
    """A person at a real pose, who moves by 20 mm between 1.6 and 2 s."""
    raw = head_coils.person(data, 3.5)
    first = pose_of(read_pos(data / "motion" / "maxfilter_head.pos")[0])
    second = moved(first, [0.008, 0.004, 0.016], [4, -3, 5])
    rows = head_coils.head_pos(raw, {0: first, 1.6: first, 2: second})
    return array_from_file(raw.info), raw.get_data(), head_coils.tones(raw, rows), first, second


def test_a_person_is_found_within_half_a_millimetre_before_and_after_a_move(person):
    array, background, tones, first, second = person
    run = Tracked(array, background + tones)
    for start, stop, truth in (0.4, 1.6, first), (2.8, 3.5, second):
        assert not run.column("flags", start, stop).any()
        assert max(apart(pose, truth) for pose in run.poses(start, stop)) < 0.5e-3
    assert (run.column("flags", 1.85, 2.1) == Flag.MOVING).all()
    assert run.column("distance")[-1] == pytest.approx(apart(first, second), abs=0.5e-3)
    assert len(run.rows) >= 35
    assert [text[:28] for text in run.warnings] == ["The head is more than 10 mm "]


def test_tones_fall_by_30_db_and_slow_waves_are_not_delayed(person):
    array, _, tones, *_ = person
    left = Tracked(array, tones).cleaned[:, 300:]
    assert (left**2).sum() < 1e-3 * (tones[:, 300:] ** 2).sum()
    pulse = np.exp(-0.5 * ((np.arange(600) - 400) / 6) ** 2)
    out = Tracked(array, 1e-12 * np.tile(pulse, (len(array), 1))).cleaned[0] / 1e-12
    assert out.argmax() == 400 and out.max() == pytest.approx(1, abs=0.005)
    assert 0 < (np.arange(600) - 400) @ out / out.sum() < 0.5  # samples


def test_coils_that_start_late_and_stop_exclude_no_channel_but_a_real_jump_does(person):
    array, background, tones, first, _ = person
    samples = background[:, :2000].copy()
    samples[:, 600:1500] += tones[:, :900]
    samples[40, 1200:] += 3e-9
    steps = [SssSettings(int_order=5).build(None), Filter(highpass=1)]
    run = Tracked(array, samples, steps=steps, monitor=True)
    assert {e.value for e in run.events if e.kind == "bad"} == {"MEG 2443", array.names[40]}
    assert (run.column("flags", 0.3, 1) == Flag.FAILED).all()
    assert apart(run.poses(1.6, 1.9)[-1], first) < 0.5e-3
    assert len(run.warnings) == 2 and all("no head coil is heard" in w for w in run.warnings)
    assert run.blocks[0].operator.pose is None
    assert apart(np.reshape(run.blocks[-1].operator.pose, (4, 4)), first) < 1e-3


def test_the_coils_come_through_the_fieldtrip_header_and_json(person):
    for array in person[0], quiet_simulation(coils=COILS).array:
        chunks = neuromag.write_chunks(array)
        live = neuromag.read_array(chunks, array.sfreq, lambda names: list(range(len(names))))
        assert [coil.frequency for coil in live.head_coils] == COILS
        positions = [[coil.position for coil in a.head_coils] for a in (live, array)]
        np.testing.assert_allclose(*positions, atol=1e-7)
        assert SensorArray.from_json(array.to_json()).head_coils == array.head_coils


def test_a_real_phantom_is_where_mne_finds_it(data):
    [path], points = (data / "motion").glob("*.bin"), data / "motion" / "Phantom_040417_dig.pos"
    raw = mne.io.read_raw_artemis123(path, pos_fname=points)
    run = Tracked(array_from_file(raw.info), raw.get_data())
    assert not run.column("flags", 0.25).any() and not run.warnings
    assert max(apart(pose, raw.info["dev_head_t"]["trans"]) for pose in run.poses(0.25)) < 3e-4


def coil_scene(**more):
    moves = [{"start": 1.2, "duration": 0.3, "shift": [0.002, 0, -0.006], "turn": [2, 0, -2]}]
    return quiet_simulation(coils=COILS, moves=moves, **more)


@pytest.mark.parametrize(
    ("shift", "words"),
    [(None, "has stopped"), ([0.003, 0.004, -0.004], "has slipped"), ([0, 0.01, -0.04], "fallen")],
)
def test_three_coils_carry_on_when_one_fails(shift, words):
    simulation = coil_scene()
    samples = simulation.read(2400)

    def first_coil(**keys):
        others = {"rhythms": 0, "background": 0, "noise": 0, "dipoles": []}
        return quiet_simulation(coils=COILS[:1], **keys, **others).read(2400)[:-1, 800:]

    samples[:-1, 800:] -= first_coil(moves=simulation.settings.moves)
    if shift:
        samples[:-1, 800:] += first_coil(moves=[{"start": 0, "shift": shift}])
    run = Tracked(simulation.array, samples, limit=0.05)
    assert (run.column("coils", 2) == 3).all()
    assert apart(run.poses(2)[-1], simulation.poses([2400])[0]) < 0.5e-3
    [warning] = run.warnings
    assert warning.startswith("Head coil 1 (83 Hz)") and words in warning


def test_two_coils_give_no_pose_and_wrong_positions_none_either():
    simulation = quiet_simulation(coils=COILS[:2])
    run = Tracked(simulation.array, simulation.read(1000), frequencies=COILS)
    assert np.isnan(run.column("x")).all() and "three good coils" in run.warnings[0]
    simulation = quiet_simulation(coils=COILS)
    positions = [0.7 * np.array(coil.position) for coil in simulation.array.head_coils]
    run = Tracked(simulation.array, simulation.read(1000), positions=np.array(positions).tolist())
    assert np.isnan(run.column("x")).all() and "distances" in run.warnings[0]


@pytest.mark.parametrize("kind", ["triaxial", "scalar", "squid"])
def test_every_array_is_tracked_in_a_noisy_room_at_any_block_size(kind):
    room = {"mains": 5e-11, "drift": 1e-9, "far": 1e-11, "gain_error": 0.005, "sensor_drift": None}
    simulation = coil_scene(array=kind, sensors=48, coil_moment=1e-8, **room)
    samples = simulation.read(2200)
    whole, cut = (Tracked(simulation.array, samples, block=n) for n in (2200, 37))
    assert apart(whole.poses()[-1], simulation.poses([2200])[0]) < 0.5e-3
    assert not any("coil" in warning for warning in whole.warnings)
    np.testing.assert_allclose(cut.poses(0.3), whole.poses(0.3), atol=1e-9)
    np.testing.assert_allclose(cut.cleaned[:-1], whole.cleaned[:-1], rtol=1e-9, atol=1e-19)


def test_coils_that_jitter_in_the_noise_are_not_taken_to_have_slipped():
    simulation = coil_scene(array="scalar", sensors=48)
    run = Tracked(simulation.array, simulation.read(2400), limit=0.05)
    assert not run.warnings and (run.column("coils", 0.3) == 4).all()
    assert apart(run.poses()[-1], simulation.poses([2400])[0]) < 1.5e-3


def test_dead_and_reversed_channels_beside_a_coil_do_not_move_the_pose():
    simulation = quiet_simulation(array="squid", coils=COILS, coil_moment=1e-8)
    samples = simulation.read(400)
    loudest = np.argsort(samples[:-1].std(axis=1))
    samples[loudest[-1]], samples[loudest[-4]] = 0, -samples[loudest[-4]]
    run = Tracked(simulation.array, samples)
    assert run.rows[-1]["coils"] == 4 and apart(run.poses()[-1], simulation.array.dev_head) < 2e-4


def test_a_restarted_chain_keeps_its_starting_pose():
    simulation = coil_scene()
    samples = simulation.read(2400)
    whole, later = Tracked(simulation.array, samples), Chain(simulation.array, [build()])
    later.restore(whole.chain.new_checkpoint())
    later.process(Block(1800, samples[:, 1800:]))
    distance = later.take_results()[-1].values["distance"]
    assert distance == pytest.approx(whole.column("distance")[-1], abs=2e-4) and distance > 5e-3


def build(**keys):
    return TrackingSettings(**keys).build(None)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "nothing to follow"),
        ({"frequencies": [83, 143, 917]}, "cannot be followed"),
        ({"frequencies": [293, 300, 307], "window": 0.05}, "window must be at least"),
        ({"frequencies": COILS, "positions": [(0, 0, 0.1)] * 3}, "but 3 positions"),
    ],
)
def test_settings_that_cannot_work_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        Chain(quiet_simulation().array, [build(**keys)])
