import mne
import numpy as np
import pytest
from scipy.signal import welch

from rtmeg.display.history import ResultHistory, SampleHistory
from rtmeg.display.spectrum import RunningSpectrum
from rtmeg.display.state import RunState
from rtmeg.display.strip import GOOD, Strip
from rtmeg.display.topography import PIXELS, Topography
from rtmeg.sensors.units import quantity
from tests.display import feed

ONE = np.array([0])


def test_history_wraps_and_keeps_gaps():
    history, ramp = SampleHistory(1, 10), np.arange(40.0)[None]
    history.write(0, ramp[:, :23])
    history.write(26, ramp[:, 26:29])
    expected = [np.nan, 19, 20, 21, 22, np.nan, np.nan, np.nan, 26, 27, 28, np.nan]
    np.testing.assert_array_equal(history.read(ONE, 18, 30)[0], expected)


@pytest.mark.parametrize("capacity", [10, 256, 1000])
def test_history_keeps_femtotesla_in_the_earths_field_through_gaps_and_late_blocks(capacity):
    rng = np.random.default_rng(0)
    field = 50e-6 + 1e-12 * np.arange(60_000) + 1e-14 * rng.normal(size=(2, 60_000))
    field[0, rng.integers(0, 60_000, 3000)] = rng.choice([np.nan, np.inf, -np.inf], 3000)
    history, known = SampleHistory(2, capacity), np.full_like(field, np.nan)
    for _ in range(100):
        start = max(0, history.stop + rng.choice([0, 0, 0, -300, 40, 1700]))
        stop = start + rng.choice([1, 10, 256, 700])
        history.write(start, field[:, start:stop])
        known[:, start:stop] = field[:, start:stop]
        known[:, : max(0, history.stop - capacity)] = np.nan
        first, last = max(0, history.stop - 1100), history.stop + 300
        expected = np.where(np.isfinite(known[:, first:last]), known[:, first:last], np.nan)
        found = history.read(np.arange(2), first, last)
        np.testing.assert_allclose(found, expected, rtol=0, atol=2e-17)


def test_results_are_bounded_and_end_with_the_newest():
    history = ResultHistory(["s"], span=1000, most=50)
    for sample in range(5003):
        history.add({"sample": sample, "flags": 0, "s": 1.0})
    samples = history.columns()["sample"]
    assert len(samples) <= 51 and samples[-1] == 5002 and 4002 <= samples[0] < 4050


@pytest.mark.parametrize("block", [170, 6000])
def test_a_strip_keeps_a_spike_and_a_gap_on_a_large_offset(block):
    data = np.full((1, 30000), 50e-6)
    data[0, 12345] += 0.8e-12
    data[0, 20000] = np.nan
    history = SampleHistory(1, 40000)
    strip = Strip(history, ONE, np.array([True]), 30000, (100, 300), zoom=-1)
    for start in range(0, 30000, block):
        history.write(start, data[:, start : start + block])
        strip.advance(history.stop)
    heights = (strip.pixels == GOOD).sum(axis=0)
    assert strip.scale == pytest.approx(2e-12, abs=0)
    assert heights.argmax() == 123 and abs(heights.max() - 40) <= 2
    assert np.flatnonzero(heights == 0).tolist() == [200]


def test_spectrum_equals_welch():
    data = 50e-6 + 1e-12 * np.random.default_rng(0).normal(size=(3, 4500))
    history = SampleHistory(3, 10000)
    history.write(0, data)
    spectrum = RunningSpectrum(history, np.arange(3), 1000)
    assert spectrum.update() and not spectrum.update()
    freqs, power = welch(data, 1000, nperseg=1000, detrend="linear")
    np.testing.assert_allclose(spectrum.freqs, freqs[1:-1])
    np.testing.assert_allclose(spectrum.densities(), np.sqrt(power[:, 1:-1]), rtol=1e-4)


def test_triaxial_map_is_the_radial_field_with_the_nose_up():
    array, field = feed.triaxial(), np.array([0, 1e-12, 0])
    topography = Topography(array, "mag", feed.ORIGIN, ())
    window = 1e-9 + np.outer(array.loc[:, 9:] @ field, np.tile([1, -1], 20))
    values, radial = topography.site_values(window), feed.directions(64) @ field
    sign = np.sign(values @ radial)
    np.testing.assert_allclose(sign * values, radial, atol=1e-18)
    np.testing.assert_allclose(topography.site_values(-window), values)
    image = sign * topography.image(values)
    assert image[PIXELS // 8, PIXELS // 2] > 0.8e-12 > -0.8e-12 > image[-PIXELS // 8, PIXELS // 2]


def test_planar_pairs_make_one_site():
    info = mne.channels.read_meg_canonical_info("neuromag")
    topography = Topography(feed.canonical("neuromag"), "grad", np.zeros(3), ())
    assert len(topography.points) == len(mne.pick_types(info, meg="mag"))


def test_state_counts_what_does_not_fit_and_keeps_data_when_info_repeats():
    state, array = RunState("here"), feed.single()
    for message in (
        feed.info(array),
        *feed.samples(0, np.ones((1, 5))),
        feed.info(array),
        feed.message("raw", np.ones((2, 5)), start=5),
        feed.message("dipole", sample=3),
    ):
        state.take(message)
    assert (state.part.now, state.unusable) == (5, 2)


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (2e-13, "T", "200 fT"),
        (9.999e-10, "T", "1 nT"),
        (5e-11, "T/m", "500 fT/cm"),
        (5.0, "", "5"),
        (np.nan, "V", "–"),
    ],
)
def test_quantities(value, unit, text):
    assert quantity(value, unit) == text
