"""What a chain does between blocks."""

import numpy as np
import pytest

from hardware_drivers.simulator.simulation import Simulation
from rtmeg import SSS, Block, Chain, Filter
from rtmeg.clean import intersection


@pytest.mark.parametrize("calls", [1, 100])
def test_catching_up_and_rehearsing_change_no_sample(calls, monkeypatch):
    monkeypatch.setattr(intersection, "_SLICE", 1)  # as for a large array: several sets in a hop
    simulation = Simulation(sensors=40, near=2e-10)
    samples = simulation.read(2000)
    samples[7, 1300:] += 1e-9
    pausing, hurried = (
        Chain(simulation.array, [SSS(simulation.origin, 6, window=1.0), Filter(2.0)], monitor=True)
        for _ in range(2)
    )
    pieces, slices = [], 0
    for start in range(0, 2000, 10):
        pieces += pausing.process(Block(start, samples[:, start : start + 10]))
        for _ in range(calls):
            slices += pausing.due
            pausing.catch_up()
        pausing.rehearse()
        assert calls == 1 or not pausing.due
    cleaned = np.hstack([piece.data for piece in pieces])
    np.testing.assert_allclose(cleaned, hurried(samples), rtol=0, atol=1e-17)
    assert slices > 25 and pausing.operator.bads == hurried.operator.bads != ()
