import numpy as np
import pytest

from rtmeg import (
    Chain,
    InputError,
    ReferenceRegression,
    ReferenceSubtraction,
    SensorArray,
    array_from_info,
    open_recording,
)
from tests.support import scenes
from tests.support.processors import small_scene


def test_regression_equals_least_squares_on_the_preceding_window():
    array, samples = small_scene()
    samples = samples + 50e-6
    plain = ReferenceRegression(window=1.0, hop=0.1, steady=False, protect=False)
    cleaned = Chain(array, [plain])(samples)
    past, present = samples[:, 1000:1500] - 50e-6, samples[:, 1500:1550] - 50e-6
    design, new = (np.vstack([1e9 * x[144:], np.ones(x.shape[1])]) for x in (past, present))
    expected = present[:144] - np.linalg.lstsq(design.T, past[:144].T)[0].T @ new
    np.testing.assert_allclose(cleaned[:144, 1500:1550], expected, atol=1e-17)
    np.testing.assert_array_equal(cleaned[144:], samples[144:])


def test_subtraction_cancels_a_uniform_field_whatever_the_sensors_axes(data):
    info = scenes.real_helmet(data)
    array = array_from_info(scenes.as_raw(info, np.zeros((201, 1))).info)
    brain = scenes.dipole_field(info, scenes.SOURCE)[:, None]
    chain = Chain(array, [ReferenceSubtraction()])
    cleaned = chain(brain + array.loc[:, 9:] @ [[1e-9], [-2e-9], [3e-9]])
    np.testing.assert_allclose(cleaned[:192], chain.operator.apply(brain)[:192], atol=1e-20)
    assert (cleaned * brain)[:192].sum() / (brain[:192] ** 2).sum() == pytest.approx(1, abs=0.1)


def pairs(axes):
    positions = [[0, 0, 0.1], [0.1, 0, 0], [0.14, 0, 0], [0, 0, 0.14]]
    return SensorArray.create("abcd", 100, ["mag", "mag", "ref_meg", "ref_meg"], positions, axes)


def test_scalar_sensors_lose_their_nearest_reference():
    array = pairs(np.eye(4, 3) + 0.1).with_bias([18e-6, -6e-6, 46e-6])
    cleaned = Chain(array, [ReferenceSubtraction()])([[1.0], [2.0], [10.0], [20.0]])
    assert cleaned[:, 0].tolist() == [-19, -8, 10, 20]


def test_references_that_cannot_serve_are_refused():
    with pytest.raises(InputError, match="along the axis of a, b"):
        Chain(pairs([[0, 0, 1], [0, 0, 1], [1, 0, 0], [0, 1, 0]]), [ReferenceSubtraction()])
    with pytest.raises(InputError, match=r"\[sensors\] references"):
        Chain(SensorArray.create("ab", 100), [ReferenceRegression()])


@pytest.mark.parametrize("name", ["ctf_references_raw.fif", "kit_references.con"])
def test_regression_on_real_references_removes_what_they_see_and_keeps_a_brain(data, name):
    """The recordings are short, so a hum is added through each system's own coils."""
    recording = open_recording(data / "squid" / name)
    array, rng = recording.array, np.random.default_rng(0)
    real = recording.read(0, recording.n_samples)
    real = np.tile(np.hstack([real, real[:, ::-1]]), 10)[:, :3000]
    sensors, references = array.of_kind("mag"), array.of_kind("ref_meg")
    coupling = rng.standard_normal((len(sensors), len(references)))
    samples, times = real.copy(), np.arange(real.shape[1])
    centred = real[references] - real[references].mean(axis=1, keepdims=True)
    leak, brain = coupling @ centred, 1e-13 * np.sin(0.777 * times)
    samples[sensors] += leak + brain

    def cleaned(values):
        return Chain(array, [ReferenceRegression(1500 / array.sfreq)])(values)[sensors, 2000:]

    difference = cleaned(samples) - cleaned(real)
    assert (difference - brain[2000:]).std() < 0.1 * leak.std()
    assert (difference @ brain[2000:]).mean() / (brain[2000:] ** 2).sum() == pytest.approx(
        1, abs=0.1
    )
