import numpy as np

from hardware_drivers.simulator import Simulation
from rtmeg import SSS, Chain, DipoleFit, ReferenceRegression
from rtmeg.stream.block import Block


def test_a_window_carried_through_updates_of_the_cleaning_is_as_if_whitened_afresh():
    simulation = Simulation()
    chain = Chain(simulation.array, [ReferenceRegression(), SSS(int_order=4)])
    fit, corrections = DipoleFit(chain.output, window=0.25, hop=0.02, operator=chain.operator), []
    for start in range(0, 1500, 50):
        for block in chain.process(Block(start, simulation.read(50))):
            fit.process(block)
        fit.catch_up()
        afresh = fit.whitener @ fit.newest
        carried = fit.whitened(fit.newest, start + 49)
        np.testing.assert_allclose(carried, afresh, atol=1e-9 * np.abs(afresh).max())
        corrections.append(fit.correction)
    assert len(set(map(id, corrections))) > 5
