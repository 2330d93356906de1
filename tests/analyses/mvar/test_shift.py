import numpy as np
import pytest

from rtmeg import Block, Flag, Mvar, SensorArray
from rtmeg.sensors.operator import Factor, Operator

ARRAY = SensorArray.create("abcdefx", 100, ["mag"] * 6 + ["eog"])
SAMPLES = 1e-12 * np.random.default_rng(0).standard_normal((7, 1000))


def run(mvar, bads_by_second, factors=(), start=0):
    """The seconds whose last result is flagged as shifted, and the warnings."""
    results = []
    for second, bads in enumerate(bads_by_second, start):
        data, operator = SAMPLES[:, 100 * second :][:, :100], Operator(factors, tuple(bads))
        results += mvar.process(Block(100 * second, data, operator=operator))
    shifted = [r for r in results if r.topic == "synchrony" and r.flags & Flag.SHIFTED]
    warnings = [r.values["value"] for r in results if r.values.get("kind") == "warning"]
    return [r.sample // 100 for r in shifted if r.sample % 100 == 99], warnings


def test_components_are_flagged_from_an_exclusion_until_the_channel_returns():
    seconds, [warning] = run(Mvar(ARRAY, components=3), ["", "", "c", "cd", "c", "", ""])
    assert seconds == [2, 3, 4]
    assert "when c went out" in warning


@pytest.mark.parametrize(
    ("keys", "bads"),
    [
        ({"components": 3}, ["", "", "x", "x"]),
        ({"components": 3}, ["c", "c", "c", ""]),
        ({"channels": ["a", "b"]}, ["", "", "c", "c"]),
    ],
)
def test_a_channel_that_is_not_in_the_signals_shifts_nothing(keys, bads):
    assert run(Mvar(ARRAY, **keys), bads) == ([], [])


@pytest.mark.parametrize(("weight", "seconds"), [(0.01, []), (1.0, [2, 3])])
def test_a_channel_that_cleaning_mixes_in_counts_by_its_share(weight, seconds):
    subtraction = Factor(np.array([0]), np.array([5]), np.array([[-weight]]), np.eye(1), keep=True)
    assert run(Mvar(ARRAY, ["a", "b"]), ["", "", "f", "f"], (subtraction,))[0] == seconds


@pytest.mark.parametrize(("before", "warnings"), [(["", "", ""], 1), (["", "", "c"], 0)])
def test_a_restarted_stage_remembers_its_first_signals_and_its_warning(before, warnings):
    first, second = Mvar(ARRAY, components=3), Mvar(ARRAY, components=3)
    run(first, before)
    second.restore(first.checkpoint)
    seconds, said = run(second, ["c", "c", "", ""], start=3)
    assert (seconds, len(said)) == ([3, 4], warnings)
