import mne
import numpy as np
import pytest
from scipy.signal import periodogram

from hardware_drivers.simulator import Simulation
from hardware_drivers.simulator.sensor_noise import wandering_zero
from rtmeg import Chain, DipoleFit, Filter, Head, InputError, Mvar, ReferenceSubtraction, drivers
from rtmeg.sensors.info import info_from_array
from tests.support import scenes

STEADY = {"sensor_offset": 0.0, "sensor_drift": 0.0}
NO_FIELDS = dict.fromkeys(("rhythms", "background", "mains", "drift", "far"), 0.0)
QUIET = STEADY | NO_FIELDS | {"noise": 0.0, "gain_error": 0.0}
FIXED = [{"position": (0.04, 0.01, 0.04)}]


@pytest.mark.parametrize(
    ("array", "channels"), [("triaxial", 202), ("scalar", 129), ("squid", 307)]
)
def test_a_seed_gives_the_same_samples_in_any_blocks(array, channels):
    whole, parts = Simulation(array=array, near=1e-10), Simulation(array=array, near=1e-10)
    samples = whole.read(300)
    assert len(samples) == channels
    np.testing.assert_allclose(
        np.hstack([parts.read(n) for n in (1, 0, 92, 207)]), samples, rtol=1e-12, atol=1e-20
    )
    assert not np.array_equal(Simulation(array=array, near=1e-10, seed=1).read(300), samples)


@pytest.mark.parametrize("array", ["triaxial", "scalar", "squid"])
def test_a_moving_dipoles_field_is_mnes(array):
    simulation = Simulation(array=array, **QUIET)
    samples, truth = simulation.read(3001)[:, 3000], simulation.truth(3000, 3001)
    picks = simulation.array.of_kind("mag", "grad")
    info = mne.pick_info(info_from_array(simulation.array), picks)
    expected = (
        scenes.mne_lead(info, truth.positions[0, 0], simulation.origin)[:, 0] @ truth.moments[0, 0]
    )
    offset = np.linalg.norm(simulation.settings.bias) if array == "scalar" else 0
    assert np.linalg.norm(samples[picks] - offset - expected) < 0.01 * np.linalg.norm(expected)


def test_scalar_sensors_read_the_true_norm():
    simulation = Simulation(array="scalar", dipoles=[], **QUIET | {"drift": 5e-6})
    linear = np.linalg.norm(simulation.settings.bias) + simulation.truth(0, 2000).interference
    assert (simulation.read(2000)[:-1] - linear).mean() > 1e-9


def test_noise_interference_and_triggers_have_their_stated_size():
    samples = Simulation(dipoles=[], **QUIET | {"noise": 15e-15}).read(2500)
    assert samples[:-1].std() == pytest.approx(15e-15 * np.sqrt(500), rel=0.01)
    assert np.flatnonzero(np.diff(samples[-1], prepend=0) > 0).tolist() == [0, 1000, 2000]
    mains = Simulation(dipoles=[], **QUIET | {"mains": 1e-9}).read(1000)
    assert np.sqrt(3 * (mains[:192] ** 2).mean()) == pytest.approx(1e-9, rel=0.05)


def zeros_of_sensors(seconds, **keys):
    """What the sensors read, ten times a second, with no field and no white noise."""
    simulation = Simulation(sfreq=10, dipoles=[], noise=0, bias=(0, 0, 1e-30), **NO_FIELDS, **keys)
    planar = np.array(simulation.array.kinds[:-1]) == "grad"
    return simulation.read(10 * seconds)[:-1] / np.where(planar, 100, 1)[:, None]


@pytest.mark.parametrize(
    ("keys", "offset", "drift"),
    [
        ({"array": "triaxial"}, 70e-12, 50e-12),
        ({"array": "scalar"}, 1e-9, 1e-12),
        ({"array": "squid"}, 0.1e-12, 0.05e-12),
        ({"sensor_offset": 5e-9, "sensor_drift": 2e-12}, 5e-9, 2e-12),
    ],
)
def test_sensors_have_offsets_and_drift_of_the_stated_size(keys, offset, drift):
    still, moving = zeros_of_sensors(2, **keys | {"sensor_drift": 0}), zeros_of_sensors(300, **keys)
    assert np.ptp(still, axis=1).max() < 1e-9 * offset
    assert still.std() / offset == pytest.approx(1, rel=0.2)
    assert (moving[:, 10:] - moving[:, :-10]).std() / drift == pytest.approx(1, rel=0.05)


def test_the_drift_is_its_sum_of_tones_to_within_rounding():
    times = np.r_[0:3:0.013, 4000:4001:0.07]
    zero = wandering_zero(np.ones(4), np.zeros(4), np.random.default_rng(0))(times)
    weights = np.random.default_rng(0).standard_normal((4, 65))
    np.testing.assert_allclose(zero, weights[:, :1] * np.ones(len(times)))
    drift = wandering_zero(np.zeros(4), np.ones(4), np.random.default_rng(0))(times)
    speeds = 2 * np.pi * np.geomspace(0.002, 0.2, 32)[:, None]
    tones = weights[:, 1:] @ np.vstack([np.cos(speeds * times), np.sin(speeds * times)])
    np.testing.assert_allclose(drift * np.linalg.norm(2 * np.sin(speeds / 2)), tones, atol=1e-10)


def test_each_sensor_drifts_slowly_and_in_its_own_way():
    zeros = zeros_of_sensors(300)
    alike = np.corrcoef(np.diff(zeros))[np.triu_indices(len(zeros), 1)]
    assert np.abs(alike).mean() < 0.3
    freqs, power = periodogram(zeros, 10, "hann")
    assert power[:, freqs > 0.25].sum() < 1e-6 * power.sum()


def test_drift_is_added_to_a_scene_that_is_otherwise_the_same():
    busy = {"sfreq": 10, "seed": 4, "stable_scale": 1e-13}
    added = Simulation(**busy).read(50) - Simulation(**busy, **STEADY).read(50)
    np.testing.assert_allclose(added[:-1], zeros_of_sensors(5, seed=4), rtol=0, atol=1e-20)


def test_s_falls_while_the_rhythms_are_coupled():
    simulation = Simulation(
        dipoles=[], coupling_period=4.0, **QUIET | {"rhythms": 30e-9, "noise": 15e-15}
    )
    results = Mvar(simulation.array, components=6, spectra_hop=0)(simulation.read(4000))
    off, on = ([r.values["s"] for r in results if a <= r.sample < a + 1000] for a in (999, 2999))
    assert simulation.truth(1999, 2001).coupled.tolist() == [False, True]
    assert max(on) < min(off)


def test_scalar_gradiometers_find_a_source_in_the_earths_field():
    dipoles = [FIXED[0] | {"amplitude": 100e-9}]
    simulation = Simulation(array="scalar", sensors=128, dipoles=dipoles, rhythms=0, mains=0, far=0)
    chain = Chain(simulation.array, [ReferenceSubtraction(), Filter(highpass=5.0)])
    fit = DipoleFit(chain.output, Head(simulation.origin, 0.08), 0.2, 0.2, operator=chain.operator)
    found = [[r.values[axis] for axis in "xyz"] for r in fit(chain(simulation.read(3000)))]
    assert np.median(np.linalg.norm(found - simulation.truth(0, 1).positions[0], axis=1)) < 2e-3


def test_blocks_come_on_deadlines_that_do_not_slip(monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds + 0.003  # every sleep overshoots

    driver, clock = drivers.make_driver("simulator", {"sensors": 2}), Clock()
    driver.open()
    monkeypatch.setattr(drivers, "time", clock)
    monkeypatch.setattr(drivers, "clock", clock)
    assert sum(driver.read(1.0).data.shape[1] for _ in range(200)) == 2000
    assert clock.now == pytest.approx(2.003)


def test_a_source_outside_the_head_is_refused():
    with pytest.raises(InputError, match="from the head's centre"):
        Simulation(dipoles=[{"position": (40, 0, 0)}])
