import numpy as np

from rtmeg import Chain, DipoleFit, Filter, Head, ReferenceSubtraction
from tests.support import scalar, scenes


def errors(array, readings, steps, window):
    chain = Chain(array, steps)
    fit = DipoleFit(
        chain.output, Head(scenes.ORIGIN, 0.08), window, window, operator=chain.operator
    )
    found = [[r.values[axis] for axis in "xyz"] for r in fit(chain(readings))]
    return np.linalg.norm(found - scalar.SOURCE, axis=1)


def test_a_rhythm_is_found_in_a_drifting_oblique_field():
    array, lead = scalar.gradiometers(128)
    times = np.arange(4000) / 1000
    drift = np.outer([20e-9, -10e-9, 15e-9], np.sin(2 * np.pi * 0.2 * times))
    readings = scalar.readings(lead, np.sin(2 * np.pi * 20 * times), 0.7e-12, drift=drift)
    assert (
        np.median(errors(array, readings, [ReferenceSubtraction(), Filter(highpass=1.0)], 0.2))
        < 2e-3
    )


def test_single_samples_reach_the_cramer_rao_bound():
    array, lead = scalar.gradiometers(128)
    found = errors(array, scalar.readings(lead, np.ones(600), 0.7e-12), [ReferenceSubtraction()], 0)
    assert np.sqrt((found**2).mean()) <= 1.2 * scalar.cramer_rao(lead, 0.7e-12)
