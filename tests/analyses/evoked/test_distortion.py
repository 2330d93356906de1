import numpy as np
import pytest
from scipy import signal

from rtmeg import Block, Event, SensorArray

SFREQ, TRIALS = 200, 30
TIMES = np.arange(2 * SFREQ) / SFREQ


def bump(width):
    return np.exp(-0.5 * ((TIMES - 0.3) / width) ** 2)


def warnings(build, response, cutoff, order, recorded=False, seed=0, noise=0.1):
    rng, n = np.random.default_rng(seed), len(TIMES) * TRIALS
    wander = np.cumsum(rng.normal(size=(8, n)), axis=1) / 10
    samples = np.outer(rng.normal(size=8), np.tile(response, TRIALS))
    samples += noise * (rng.normal(size=(8, n)) + wander)
    samples = signal.sosfilt(signal.butter(order, cutoff, "high", fs=SFREQ, output="sos"), samples)
    step = f"[[clean]]\nstep = 'filter'\nhighpass = {cutoff}\norder = {order}\n" * (not recorded)
    array = SensorArray.create("abcdefgh", SFREQ, highpass=cutoff)
    events = tuple(Event(at, "trigger", "1") for at in range(0, n, len(TIMES)))
    results = build(step + "[evoked]\nstop = 0.7", array).process(Block(0, 1e-13 * samples, events))
    return [r.values["value"] for r in results if r.values.get("kind") == "warning"]


@pytest.mark.parametrize(
    ("response", "cutoff", "order"),
    [
        (bump(0.08), 1.0, 4),
        (bump(0.08), 0.5, 2),
        (bump(0.08), 1.0, 1),
        ((TIMES > 0.1) & (TIMES < 0.9), 0.5, 2),
        ((TIMES > 0.1) & (TIMES < 0.9), 1.0, 4),
    ],
)
def test_a_distorted_response_is_warned_of_once(build, response, cutoff, order):
    [warning] = warnings(build, response, cutoff, order)
    assert "Set highpass = 0.1 and order = 1" in warning


def test_the_recordings_own_highpass_counts(build):
    [warning] = warnings(build, bump(0.08), 1.0, 2, recorded=True)
    assert "recording's own high-pass of 1 Hz" in warning


@pytest.mark.parametrize(
    ("response", "cutoff", "order"),
    [
        (bump(0.08), 0.1, 1),
        (bump(0.02), 0.5, 2),
        (bump(0.005), 1.0, 4),
        (bump(0.05) * np.cos(2 * np.pi * 10 * TIMES), 1.0, 4),
    ],
)
def test_a_response_that_survives_is_not(build, response, cutoff, order):
    assert not warnings(build, response, cutoff, order, noise=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_nor_is_an_average_of_noise(build, seed):
    assert not warnings(build, 0 * TIMES, 1.0, 4, seed=seed)
