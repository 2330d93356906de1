"""Steps that learn, on sensors with offsets and drift and on sources that they must leave alone."""

from functools import cache

import numpy as np
import pytest
from scipy import signal

from rtmeg import AMM, SSS, Block, Chain, Filter, ReferenceRegression, array_from_info
from tests.support import scenes
from tests.support.processors import check_processor

SFREQ, NOISE = 250.0, 15e-15
TIMES = np.arange(2500) / SFREQ
LATE = slice(1500, None)


@cache
def helmet():
    info = scenes.plain_helmet(sfreq=SFREQ)
    return info, array_from_info(scenes.as_raw(info, np.zeros((153, 1))).info)


def room(seed=0, drift=0.0):
    """Interference, sensor noise, and offsets that wander by about `drift` in a second."""
    info, rng = helmet()[0], np.random.default_rng(seed)
    samples = scenes.far_interference(info, TIMES, 1e-10) + scenes.sensor_noise(info, 2500, rng)
    for frequency in (0.03, 0.07, 0.13):
        phases = 2 * np.pi * (frequency * TIMES + rng.random((153, 1)))
        samples += drift / (2 * np.pi * frequency) * np.sin(phases)
    return samples


def run(steps, samples, array=None):
    blocks = Chain(array or helmet()[1], steps).process(Block(0, samples))
    warnings = [e.value for block in blocks for e in block.events if e.kind == "warning"]
    return np.hstack([block.data for block in blocks])[:144], warnings


def highest_density(samples, low):
    freqs, power = signal.welch(samples[:, LATE], SFREQ, nperseg=500)
    return np.sqrt(power.mean(axis=0)[freqs >= low].max())


@pytest.mark.parametrize("step", [ReferenceRegression, lambda: AMM(8, window=4.0)])
def test_the_order_of_filter_and_adaptive_step_does_not_matter(step):
    samples = room(drift=1e-11)
    written = [step(), Filter(1.0, 80.0, mains=50.0)]
    first = [Filter(1.0, mains=50.0), step(), Filter(lowpass=80.0)]
    np.testing.assert_allclose(run(written, samples)[0], run(first, samples)[0], atol=1e-18)
    assert written[1].delay(10.0) == pytest.approx(first[0].delay(10.0) + first[2].delay(10.0))


@pytest.mark.parametrize("filters", [[], [0.1]])
@pytest.mark.parametrize("step", [ReferenceRegression, lambda **k: AMM(8, window=4.0, **k)])
def test_updates_leave_no_trace_in_the_spectrum_of_drifting_sensors(step, filters):
    def peak(drift, steady):
        steps = [step(steady=steady), *(Filter(f, order=1) for f in filters)]
        return highest_density(run(steps, room(drift=drift))[0], 9)

    assert peak(1e-11, True) < 1.3 * peak(0, True) < peak(1e-11, False)


def test_gliding_is_independent_of_the_block_size():
    check_processor(lambda array: Chain(array, [ReferenceRegression(1.0), Filter(0.1, order=1)]))


def test_regression_still_removes_interference_far_below_its_learning_high_pass():
    info = helmet()[0]
    field = scenes.magnet_field(info, np.array([1.0, 2.0, 3.0]), np.ones(3))
    slow = np.outer(1e-9 * field / field.std(), np.sin(0.5 * TIMES))
    assert run([ReferenceRegression()], room() + slow)[0][:, LATE].std() < 1.5 * NOISE * 125**0.5


def discharge(*directions):
    """Sharp waves at 3 Hz, of 500 nAm, from just under the sensors."""
    wave = np.sin(np.pi * 3 * TIMES) ** 16
    places = [scenes.ORIGIN + 0.072 * np.array(d) / np.linalg.norm(d) for d in directions]
    fields = sum(scenes.dipole_field(helmet()[0], place, 5e-7) for place in places)
    return np.outer(fields, wave - wave.mean())


@pytest.mark.parametrize("directions", [[(1, 0, 0.4)], [(1, 0.5, 0.6), (-1, 0.5, 0.6)]])
def test_the_temporal_step_keeps_a_superficial_discharge_and_removes_the_jaw(directions):
    field = scenes.magnet_field(helmet()[0], np.array([0.03, 0.06, -0.1]), np.ones(3))
    jaw = np.outer(3e-11 * field / np.abs(field).max(), np.sin(2 * np.pi * 13.7 * TIMES))
    brain = discharge(*directions)
    wanted = run([Filter(1.0), SSS(scenes.ORIGIN)], brain)[0][:, LATE]
    kept, lost = (
        run([Filter(1.0), SSS(scenes.ORIGIN, window=4.0, protect=p)], brain + jaw + room())[0]
        for p in (True, False)
    )
    assert np.vdot(kept[:, LATE], wanted) / np.vdot(wanted, wanted) == pytest.approx(1, abs=0.05)
    assert np.vdot(lost[:, LATE], wanted) / np.vdot(wanted, wanted) < 0.2
    assert (kept[:, LATE] - wanted).std() < 0.15 * jaw.std()


def test_the_temporal_step_leaves_maxwell_filtered_data_alone_and_says_so():
    once = Chain(helmet()[1], [Filter(1.0), SSS(scenes.ORIGIN + 0.002)])(room())
    twice, warnings = run([SSS(scenes.ORIGIN, window=4.0)], once)
    np.testing.assert_allclose(twice, run([SSS(scenes.ORIGIN)], once)[0], atol=1e-20)
    assert ["Maxwell-filtered" in warning for warning in warnings] == [True]


def test_regression_keeps_a_source_that_references_on_the_helmet_see():
    info = helmet()[0].copy()
    for ch in info["chs"][144:]:
        ch["loc"][:3] *= 0.135 / np.linalg.norm(ch["loc"][:3])
    array = array_from_info(scenes.as_raw(info, np.zeros((153, 1))).info)
    brain = np.outer(scenes.dipole_field(info, scenes.SOURCE, 3e-7), np.sin(90 * TIMES))
    rest = scenes.far_interference(info, TIMES, 1e-10)
    rest += scenes.sensor_noise(info, 2500, np.random.default_rng(0))
    wanted = brain[:144, LATE]
    kept, lost = (
        np.vdot(run([ReferenceRegression(protect=p)], brain + rest, array)[0][:, LATE], wanted)
        for p in (True, False)
    )
    assert lost < 0.2 * np.vdot(wanted, wanted) < 0.8 * np.vdot(wanted, wanted) < kept


def test_regression_warns_of_noisy_references_only():
    samples = room()
    assert run([ReferenceRegression()], samples)[1] == []
    samples[144:] += 3e-12 * np.random.default_rng(1).standard_normal((9, 2500))
    [warning] = run([ReferenceRegression()], samples)[1]
    assert "raises the sensors' noise floor" in warning


def test_the_temporal_step_says_when_it_amplifies_drift():
    field = scenes.magnet_field(helmet()[0], np.array([0.03, 0.06, -0.1]), np.ones(3))
    jaw = np.outer(3e-12 * field / np.abs(field).max(), np.sin(2 * np.pi * 13.7 * TIMES))
    offsets = 1e-9 * np.random.default_rng(1).standard_normal((153, 1))
    for samples, harmed in ((room() + jaw, False), (room() + jaw + offsets, True)):
        (cleaned, warnings), (plain, _) = (run([AMM(8, window=w)], samples) for w in (2.0, None))
        assert (cleaned[:, LATE].var(1).sum() > 2 * plain[:, LATE].var(1).sum()) == harmed
        assert ["highpass" in warning for warning in warnings] == [True] * harmed
    assert not run([AMM(8, window=2.0), Filter(1.0)], samples)[1]
