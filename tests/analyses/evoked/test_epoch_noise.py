import numpy as np
import pytest

from rtmeg import Block, DipoleFit, Event
from rtmeg.analyses.evoked.averages import Evoked
from rtmeg.sensors.head import Head
from rtmeg.sensors.info import array_from_info
from tests.support import scenes


def test_the_epochs_noise_keeps_a_rhythm_out_of_the_fit_and_outlasts_a_restart():
    info, rng = scenes.plain_helmet(16, 250.0), np.random.default_rng(0)
    array, index = array_from_info(info), np.arange(2000)
    response = np.exp(-0.5 * ((index % 125 - 25) / 4) ** 2)
    rhythm = np.sin(0.25 * index + np.cumsum(0.1 * rng.normal(size=2000)))
    samples = scenes.sensor_noise(info, 2000, rng)
    samples += np.outer(scenes.dipole_field(info, scenes.SOURCE, 30e-9), response)
    samples += np.outer(scenes.dipole_field(info, np.array([-0.02, -0.06, 0.02]), 600e-9), rhythm)
    block = Block(0, samples, tuple(Event(at, "trigger", "1") for at in range(125, 2000, 125)))

    def make(noise):
        return Evoked(
            array, stop=0.3, fit=DipoleFit(array, Head(scenes.ORIGIN, 0.085)), noise=noise
        )

    def place(results):
        return np.array([results[-1].values[axis] for axis in "xyz"])

    whole = place(make("epochs").process(block))
    assert np.linalg.norm(whole - scenes.SOURCE) < 0.003
    assert np.linalg.norm(place(make("dipole").process(block)) - scenes.SOURCE) > 0.03
    first, second = make("epochs"), make("epochs")
    first.process(block.cut(0, 1100))
    second.restore(first.checkpoint)
    assert place(second.process(block.cut(1000, 2000))) == pytest.approx(whole, abs=1e-9)
