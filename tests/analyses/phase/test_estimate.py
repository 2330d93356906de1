import numpy as np
import pytest
from scipy import signal
from scipy.io import loadmat

from hardware_drivers.simulator import Simulation
from rtmeg import Block, Flag
from rtmeg.analyses.phase.wiener import expected_error
from rtmeg.errors import InputError
from rtmeg.sensors.operator import Operator
from tests.support.phase import (
    SFREQ,
    analytic,
    bias,
    build,
    columns,
    configure,
    errors,
    follow,
    pulses,
    rhythm,
)
from tests.support.processors import assert_same


def misses(results, true):
    rows = columns(results)
    sound = rows["flags"] == 0
    return errors(true[rows["sample"]], rows["phase"])[sound], rows["uncertainty"][sound]


def test_a_real_mu_rhythm(data):
    samples = 1e-6 * loadmat(data / "rhythms" / "mu_eeg.mat")["data"].reshape(1, -1)
    results, true = follow(samples, 1000, baseline=[0, 60]), analytic(samples, 1000)
    rows, due = columns(results), pulses(results, len(true))
    assert rows["sample"][0] // 20 == 3000
    assert np.abs(errors(true[rows["sample"]], rows["phase"])).mean() < 32
    assert np.abs(errors(true[due], np.pi)).mean() < 20
    assert abs(bias(errors(true[due], np.pi))) < 5
    assert len(due) > 0.7 * 190 and np.diff(due).min() >= 500


@pytest.mark.parametrize(
    ("sfreq", "band", "frequency"), [(160, (8, 13), 9.2), (5000, (4, 8), 6), (600, (15, 25), 22)]
)
def test_other_rates_and_bands_with_offset_drift_and_mains(sfreq, band, frequency):
    samples = rhythm(24, sfreq, frequency)
    true, times = analytic(samples, sfreq, band), np.arange(24 * sfreq) / sfreq
    room = 0.1 + 1e-3 * times + 2e-5 * np.sin(2 * np.pi * 50 * times)
    results = follow(samples + room, sfreq, band=band, target=90, margin=0.0)
    (found, expected), due = misses(results, true), pulses(results, len(true))
    assert np.abs(found).mean() < 32 and len(found) > 900
    assert np.degrees(expected.mean()) == pytest.approx(np.abs(found).mean(), rel=0.3)
    assert len(due) > 15 and np.abs(errors(true[due], np.pi / 2)).mean() < 22


def test_the_expected_error_is_that_of_simulated_noise():
    noise = np.random.default_rng(0).normal(size=(100_000, 2)) @ [1, 1j]
    for size in (0.0, 1.0, 3.0, 20.0):
        simulated = np.abs(np.angle(size + noise)).mean()
        assert expected_error(size, 2.0) == pytest.approx(simulated, rel=0.02)


def test_the_cleanings_phase_shift_is_undone():
    samples, step = rhythm(16), {"step": "filter", "highpass": 3, "lowpass": 20}
    sections = [signal.butter(4, f, k, fs=SFREQ, output="sos") for f, k in ((3, "hp"), (20, "lp"))]
    cleaned, true = signal.sosfilt(np.vstack(sections), samples), analytic(samples)
    assert abs(bias(misses(follow(cleaned, clean=[step]), true)[0])) < 6
    assert abs(bias(misses(follow(cleaned[:, :1200]), true)[0])) > 30


def test_neither_blocks_nor_later_samples_change_a_result():
    samples, array = rhythm(8), build().array
    whole = follow(samples, blank=0.05)
    phase, pieces = build(blank=0.05), []
    for start in range(0, 1600, 7):
        pieces += phase(samples[:, start : start + 7])
        phase.catch_up()
    assert_same(pieces, whole, 1e-9)
    cut = pulses(whole)[-2] - array.samples(0.01)
    short = follow(samples[:, :cut], blank=0.05)
    assert repr(short) == repr(whole[: len(short)])
    assert list(pulses(short)) == list(pulses(whole)[:-1])


def test_a_laplacian_cancels_what_is_common_and_needs_all_its_channels():
    own, common = rhythm(8), 5 * rhythm(8, seed=1)
    phase = build(names="AB", channels=["B", "A"], weights=[1, -1])
    samples = np.vstack([common, own + common])
    assert_same(phase(samples[:, :1400]), follow(own[:, :1400]))
    later = phase.process(Block(1400, samples[:, 1400:], operator=Operator(bads=("A",))))
    assert (columns(later)["flags"] & Flag.ARTEFACT).all() and not len(pulses(later))


@pytest.mark.parametrize("orientation", [None, (0, -1, 0), (0, 1, 0)])
def test_a_virtual_sensor_has_the_stated_sign(orientation):
    from rtmeg.physics.sphere import lead_field

    array = Simulation(sensors=12, sfreq=SFREQ).array
    position, moment = (0.05, 0.0, 0.08), 2e-3 * rhythm(9)
    lead = lead_field(array, np.array([0, 0, 0.04]), np.array([position]))[:, 0]
    samples = lead[:, 1:2] * moment + np.random.default_rng(0).normal(0, 2e-14, (len(array), 1800))
    config = configure(channels=None, position=position, orientation=orientation)
    head = config.head.model_copy(update={"origin": (0, 0, 0.04)})
    results = config.phase.build(config.model_copy(update={"head": head}), array, Operator())(
        samples
    )
    true = analytic(moment) * (orientation[1] if orientation else 1)
    assert np.abs(misses(results, true)[0]).mean() < 30
    rows = columns(results)
    ratios = (rows["amplitude"] / np.abs(true[rows["sample"]]))[rows["flags"] == 0]
    assert np.median(ratios) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"band": [70, 90]}, "must end below 80 Hz"),
        ({"channels": ["C4"]}, r"\[phase\] channels: no channel"),
        ({"echo": "TMS"}, r"\[phase\] echo: no channel"),
        ({"channels": ["C*"], "weights": [1]}, "once and in full"),
        ({"clean": [{"step": "filter", "lowpass": 3}]}, "leave too little"),
        ({"weights": [1, 2]}, "one number for each"),
        ({"band": [13, 8]}, r"\[low, high\]"),
        ({"blank": 0.5}, "shorter than interval"),
        ({"target": None, "outputs": {"serial": "COM3"}}, "no .phase. with a target"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises((InputError, ValueError), match=words):
        build(**keys)
