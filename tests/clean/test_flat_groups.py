import numpy as np
import pytest

from rtmeg import Block, Chain, SensorArray
from rtmeg.clean.regression import ReferenceRegression

NAMES = [f"S{n}" for n in range(48)] + ["R0", "R1"]
ARRAY = SensorArray.create(NAMES, 400, ["mag"] * 48 + ["ref_meg"] * 2)


def noise(seconds=2):
    return 3e-13 * np.random.default_rng(5).standard_normal((len(NAMES), 400 * seconds))


def cleaned(samples, size=10_000):
    chain = Chain(ARRAY, [ReferenceRegression()], monitor=True)
    starts = range(0, samples.shape[1], size)
    blocks = [b for at in starts for b in chain.process(Block(at, samples[:, at : at + size]))]
    return set(chain.operator.bads), [event for block in blocks for event in block.events]


def test_a_reference_that_must_stay_keeps_no_dead_sensor_in_use():
    samples = noise()
    samples[[3, 40, 48, 49]] = 2e-9
    bads, events = cleaned(samples)
    assert bads == {"S3", "S40", "R0"}
    assert [e.value[:12] for e in events if e.kind == "fault"] == ["R1 must stay"]
    assert cleaned(samples, 37)[1] == events


def test_it_goes_once_another_has_returned():
    samples = noise(8)
    samples[48, :200] = samples[49] = 0
    assert cleaned(samples)[0] == {"R1"}


@pytest.mark.parametrize("dead", [20, 30])
def test_a_dead_bank_is_excluded_and_hides_no_noisy_sensor(dead):
    samples = noise()
    samples[:dead] = 0
    samples[45] *= 40
    assert cleaned(samples)[0] == {*NAMES[:dead], "S45"}


@pytest.mark.parametrize("step", [1.5e-12, 2e-12, 1.0])
def test_a_coarse_or_silent_stream_loses_no_sensor(step):
    assert cleaned(step * np.round(noise() / step))[0] == set()
