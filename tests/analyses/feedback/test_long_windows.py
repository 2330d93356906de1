import numpy as np
import pytest

from rtmeg.analyses.feedback import envelope, features
from rtmeg.analyses.mvar.synchrony import Mvar
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray


def test_the_power_of_a_long_window_is_that_of_its_sine(monkeypatch):
    times = np.arange(4000) / 1000
    signal = 7 + 3 * np.sin(2 * np.pi * 11.3 * times) + np.sin(2 * np.pi * 70 * times)
    transformed = features.band_power((4, 40), 4000, 1000)(signal[None])
    assert transformed == pytest.approx(4.5, rel=1e-4)
    monkeypatch.setattr(features, "_MOST_WEIGHTS", np.inf)
    assert transformed == pytest.approx(features.band_power((4, 40), 4000, 1000)(signal[None]))


def test_a_long_envelope_filter_equals_the_direct_solution(monkeypatch):
    iterated = envelope.envelope_filter((0.05, 0.2), 1.0, 125)
    monkeypatch.setattr(envelope, "_MOST_DIRECT", np.inf)
    direct = envelope.envelope_filter((0.05, 0.2), 1.0, 125)
    np.testing.assert_allclose(iterated, direct, atol=1e-9 * abs(direct).max())


def test_what_is_past_a_limit_is_refused():
    with pytest.raises(InputError, match="600 s"):
        envelope.envelope_filter((10, 10.001), 0.1, 1000)
    with pytest.raises(InputError, match="GiB"):
        envelope.envelope_filter((0.01, 0.02), 0.1, 100_000)
    array = SensorArray.create([f"M{n}" for n in range(150)], 1000)
    with pytest.raises(InputError, match=r"An MVAR of 150 signals at order 90 would hold 1\.4 GiB"):
        Mvar(array, ["M*"], order=90, window=60, hop=60)
    with pytest.raises(InputError, match="Lengthen the hop"):
        Mvar(array, ["M*"], window=60, hop=0.01)
