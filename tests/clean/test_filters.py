import numpy as np
import pytest
from scipy import signal

from rtmeg import Chain, Filter, InputError, SensorArray

ARRAY = SensorArray.create(["A", "B", "STI"], 1000.0, ["mag", "eeg", "stim"])


@pytest.mark.parametrize("order", [1, 4, 5])
def test_equals_scipy_started_in_its_steady_state(order):
    samples = np.random.default_rng(0).standard_normal((3, 3000)) + 5
    sos = np.vstack(
        [
            signal.butter(order, 0.5, "high", fs=1000, output="sos"),
            signal.butter(order, 90, fs=1000, output="sos"),
            signal.tf2sos(*signal.iirnotch(50, 25, fs=1000)),
        ]
    )
    start = signal.sosfilt_zi(sos)[:, None] * samples[None, :2, :1]
    ours = Chain(ARRAY, [Filter(0.5, 90, 50, order)])(samples)
    np.testing.assert_allclose(ours[:2], signal.sosfilt(sos, samples[:2], zi=start)[0], atol=1e-8)
    np.testing.assert_array_equal(ours[2], samples[2])


@pytest.mark.parametrize(("settings", "offset"), [({"highpass": 0.1}, 0), ({"lowpass": 40}, 50e-6)])
def test_the_earths_field_leaves_no_transient(settings, offset):
    brain = np.tile(1e-12 * np.sin(2 * np.pi * 10 * np.arange(2000) / 1000), (3, 1))
    with_field, without = (Chain(ARRAY, [Filter(**settings)])(brain + b)[0] for b in (50e-6, 0))
    np.testing.assert_allclose(with_field - offset, without, atol=1e-17)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "needs highpass"),
        ({"lowpass": 500}, "500 Hz"),
        ({"highpass": 40, "lowpass": 4}, "passes nothing"),
    ],
)
def test_impossible_filters_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Chain(ARRAY, [Filter(**settings)])
