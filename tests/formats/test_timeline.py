from pathlib import Path

import numpy as np
import pytest

from rtmeg import InputError
from rtmeg.formats.timestamps import read_timeline

PATH = Path("log.csv")
EPOCH = 1.7e9


def pushed(true, size, rng, jitter):
    """When the batch of each sample was sent."""
    last = np.minimum(np.arange(len(true)) // size * size + size - 1, len(true) - 1)
    return true[last] + rng.exponential(jitter, len(true))[last], true[last]


def counted_back(true, rng):
    sent, due = pushed(true, 20, rng, 0.003)
    return true + sent - due


def paused(true, rng):
    return np.where((true > 4) & (true < 9), 9.0, true)


STAMPINGS = {
    "exact": (lambda true, rng: true, 0),
    "milliseconds": (lambda true, rng: true.round(3), 0),
    "scattered": (lambda true, rng: true + rng.normal(0, 0.002, len(true)), 0.005),
    "batched": (lambda true, rng: pushed(true, 25, rng, 0.002)[0], 0.005),
    "bunched": (lambda true, rng: pushed(true, 10, rng, 0)[0] + true % 0.01 * 1e-3, 0),
    "counted back": (counted_back, 0.005),
    "paused": (paused, 0),
    "windows ticks": (lambda true, rng: true // 0.015625 * 0.015625, 0.01),
    "tenths": (lambda true, rng: np.floor(10 * true) / 10, 0.02),
    "whole seconds": (lambda true, rng: np.floor(true + 0.37), 0.03),
}


@pytest.mark.parametrize("stamping", STAMPINGS)
@pytest.mark.parametrize("sfreq", [60, 99.7, 375, 960])
@pytest.mark.parametrize("seconds_lost", [0, 2.5])
def test_the_rate_and_only_the_real_gap_are_found(stamping, sfreq, seconds_lost):
    (stamp, error), rng = STAMPINGS[stamping], np.random.default_rng(0)
    n, at, lost = int(40 * sfreq), int(22 * sfreq) // 100 * 100, round(seconds_lost * sfreq)
    true = (np.arange(n) + lost * (np.arange(n) >= at)) / sfreq
    timeline = read_timeline(EPOCH + stamp(true, rng), PATH)
    assert timeline.sfreq == pytest.approx(sfreq, rel=1e-3)
    missing = np.diff(timeline.indices) - 1
    assert (np.flatnonzero(missing) + 1).tolist() == [at] * bool(lost)
    assert missing.sum() == pytest.approx(lost, abs=error * sfreq + bool(error))
    assert not timeline.events


def test_exact_stamps_show_every_lost_sample():
    kept = np.flatnonzero(np.random.default_rng(0).random(5000) > 0.03)
    timeline = read_timeline(kept / 250, PATH)
    assert timeline.sfreq == 250
    np.testing.assert_array_equal(timeline.indices, kept - kept[0])


@pytest.mark.parametrize(
    ("shift", "said", "kinds"),
    [(-0.3, "set back by 0.3 s", ["warning"]), (EPOCH, "jumps forward", ["seam", "warning"])],
)
@pytest.mark.parametrize("at", [100, 500, 900])
def test_a_clock_that_is_set_costs_neither_samples_nor_the_rate(shift, said, kinds, at):
    n = np.arange(1000)
    timeline = read_timeline(n / 100 + shift * (n >= at), PATH)
    assert (timeline.sfreq, timeline.indices[-1]) == (100, 999)
    assert [(event.sample, event.kind) for event in timeline.events] == [(at, k) for k in kinds]
    assert said in timeline.events[-1].value


def test_a_slow_log_keeps_its_long_pause():
    n = np.arange(200)
    timeline = read_timeline(10.0 * n + 3600 * (n >= 50), PATH)
    assert (timeline.sfreq, timeline.indices[-1]) == (0.1, 559)


@pytest.mark.parametrize(
    ("stamps", "cause"),
    [
        (np.zeros(50), "stands still"),
        (np.arange(1000) % 600 / 100, "backwards after 5.99 s"),
        (np.arange(200) // 100, "coarse"),
        ([0, np.nan, 2], "each with a time"),
    ],
)
def test_stamps_that_give_no_rate_are_refused(stamps, cause):
    with pytest.raises(InputError, match=cause):
        read_timeline(np.array(stamps, dtype=float), PATH)


def test_a_stated_rate_that_the_stamps_deny_is_a_warning():
    [warning] = read_timeline(np.arange(5000) / 93, PATH, 100.0).events
    assert "states 100 Hz" in warning.value
    assert "93 Hz" in warning.value
