import mne
import numpy as np
import pytest

from hardware_drivers.simulator import Simulation
from rtmeg import Chain, DipoleFit, Filter, Head, InputError, Mvar, ReferenceSubtraction, drivers
from rtmeg.sensors.info import info_from_array
from tests.support import scenes

QUIET = dict.fromkeys(
    ("rhythms", "background", "noise", "gain_error", "mains", "drift", "far"), 0.0
)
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
    assert sum(driver.read(1.0).data.shape[1] for _ in range(200)) == 2000
    assert clock.now == pytest.approx(2.003)


def test_a_source_outside_the_head_is_refused():
    with pytest.raises(InputError, match="from the head's centre"):
        Simulation(dipoles=[{"position": (40, 0, 0)}])
