import numpy as np
import pytest

from rtmeg import (
    SSS,
    Block,
    Chain,
    DipoleFit,
    Filter,
    Flag,
    InputError,
    Mvar,
    ReferenceRegression,
    ReferenceSubtraction,
)
from tests.support import scenes
from tests.support.processors import check_processor, feed, small_scene


def full_chain(array):
    return Chain(
        array, [ReferenceRegression(1.0), SSS(scenes.ORIGIN, window=1.0), Filter(2.0, 80.0)]
    )


PROCESSORS = {
    "nothing": Chain,
    "subtract": lambda array: Chain(array, [ReferenceSubtraction()]),
    "regression": lambda array: Chain(array, [ReferenceRegression(1.0)]),
    "sss": lambda array: Chain(array, [SSS()]),
    "tsss": lambda array: Chain(array, [SSS(window=1.0)]),
    "filter": lambda array: Chain(array, [Filter(1.0, 40.0, [50.0, 100.0])]),
    "chain": full_chain,
    "dipole": lambda array: DipoleFit(array, window=0.2, hop=0.1, baseline=(0.2, 1.2)),
    "mvar channels": lambda array: Mvar(array, ["OPM1?"], window=0.6),
    "mvar components": lambda array: Mvar(array, components=4, window=0.6),
}


@pytest.mark.parametrize("name", PROCESSORS)
def test_shared_behaviour(name):
    check_processor(PROCESSORS[name])


@pytest.mark.parametrize("name", PROCESSORS)
def test_a_wrong_shape_is_refused(name):
    array, samples = small_scene()
    with pytest.raises(InputError, match="153 channels"):
        PROCESSORS[name](array)(samples.T)


@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e200, 0.0])
@pytest.mark.parametrize("cleaned", [True, False])
def test_bad_samples_do_not_outlive_their_windows(poison, cleaned):
    array, samples = small_scene()
    spoilt = samples.copy()
    spoilt[:, 600:620] = poison
    steps = [ReferenceRegression(0.6), SSS(scenes.ORIGIN, window=0.6)] if cleaned else []

    def last_results(data, chain):
        blocks = feed(chain, data, []) if cleaned else [Block(0, data)]
        analyses = DipoleFit(array, operator=chain.operator), Mvar(array, ["OPM1?"], window=0.6)
        return [[r for b in blocks for r in a.process(b) if r.topic != "spectra"] for a in analyses]

    with np.errstate(all="ignore"):
        dipoles, synchrony = last_results(spoilt, Chain(array, steps))
    steps = [ReferenceRegression(0.6), SSS(scenes.ORIGIN, window=0.6)] if cleaned else []
    clean_dipoles, clean_synchrony = last_results(samples, Chain(array, steps))
    assert dipoles[-1].values["x"] == pytest.approx(clean_dipoles[-1].values["x"], abs=1e-5)
    assert synchrony[-1].values["s"] == pytest.approx(clean_synchrony[-1].values["s"], abs=1e-4)
    assert dipoles[-1].flags == (0 if cleaned else Flag.MISFIT)  # the room is no dipole
    assert synchrony[-1].flags == 0
    if poison:
        touched = [r for r in dipoles if 600 <= r.sample < 660]
        assert all(r.flags & (Flag.ARTEFACT | Flag.FAILED) for r in touched)
