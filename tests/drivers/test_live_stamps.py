"""The clock model on stamps as they arrive, with made-up time."""

import numpy as np
import pytest

from hardware_drivers.lsl.listener import Marker
from hardware_drivers.lsl.placement import MarkerPlacer
from rtmeg.stream.live_stamps import RisingStamps, StampFollower, StampLine


def follow(size, jitter=0.0, step=1e-3, lost=0, pause=0.0, shift=0.0, bunched=False, seed=0):
    """40 s from a 1 kHz sender to which something happens at 20 s.

    Returns the follower, each break as (samples before it, run), and the share of reads held back.
    """
    follower, rng = StampFollower(1000), np.random.default_rng(seed)
    breaks, passed, held, now = [], 0, 0, 0.0
    for first in range(0, 40_000, size):
        after = first >= 20_000
        indices = first + np.arange(size) + lost * after
        sent = max(indices[-1] * step + rng.exponential(jitter), (20 + pause) * after * bool(pause))
        now = max(now, sent / step / 1000)
        stamps = 500 + sent + shift * after - (indices[-1] - indices) * (2e-6 if bunched else 1e-3)
        for run in follower.add(stamps, now):
            breaks += [(passed, run)] * bool(run.lost or run.jump)
            passed += run.length
        held += passed < first + size
    assert passed + sum(run.length for run in follower.finish(now)) == 40_000
    return follower, breaks, held * size / 40_000


@pytest.mark.parametrize("size", [10, 50, 500])
@pytest.mark.parametrize("bunched", [False, True])
@pytest.mark.parametrize(
    "trouble", [{}, {"pause": 0.7}, {"pause": 5}, {"shift": -0.3}, {"step": 1.005e-3}]
)
def test_late_stamps_are_no_gap_and_seldom_hold_samples_back(size, bunched, trouble):
    _, breaks, held = follow(size, 0.003, bunched=bunched, **trouble)
    assert not breaks
    assert held < 0.06 + trouble.get("pause", 0) / 40


@pytest.mark.parametrize(
    ("size", "jitter", "lost", "error"),
    [(10, 0, 1, 0), (10, 0.003, 40, 1), (100, 0.003, 100, 3), (500, 0.003, 7000, 5)],
)
@pytest.mark.parametrize("step", [1e-3, 0.9995e-3])
def test_a_loss_is_one_gap_at_its_place(size, jitter, lost, error, step):
    _, [(at, run)], _ = follow(size, jitter, step, lost)
    assert at == 20_000
    assert run.lost == pytest.approx(lost, abs=error)


def test_a_loss_is_found_early_on_and_though_the_sender_then_falls_silent():
    follower = StampFollower(1000)
    for first in range(0, 300, 50):
        assert follower.add((first + np.arange(50)) / 1000, 0.0) == [(50, 0, 0)]
    assert not follower.add(np.arange(320, 370) / 1000, 0.1)
    assert follower.add(np.empty(0), 1.0) == [(50, 20, 0)]


def test_exact_stamps_hold_nothing_back():
    assert follow(10)[1:] == ([], 0)


def test_a_steady_sender_that_is_now_and_then_a_little_late_is_held_back_only_once():
    follower, held = StampFollower(1000), []
    for n in range(1, 500):
        stamps = (10 * n + np.arange(10) + 2 * (n % 50 == 0)) / 1000
        held += [n] * (not follower.add(stamps, stamps[-1]))
    assert held == [50]


def test_stamps_at_the_wrong_scale_make_no_gaps_and_show_their_rate():
    follower, breaks, _ = follow(10, step=1.0)
    assert not breaks
    assert follower.line.step == pytest.approx(1.0)


def test_a_clock_set_forward_by_years_is_no_gap():
    follower, [(at, run)], _ = follow(10, shift=1.7e9)
    assert (at, run.lost, round(run.jump)) == (20_000, 0, 1.7e9)
    assert follower.line.index_at(1.7e9 + 539) == pytest.approx(39_000, abs=0.1)


def test_a_time_names_its_sample_through_jitter_drift_and_a_gap():
    follower, _, _ = follow(10, 0.003, step=1.001e-3, lost=300)
    assert follower.line.index_at(500 + 40_000 * 1.001e-3) == pytest.approx(40_000, abs=1)


@pytest.mark.parametrize("speed", [1, 10])
def test_outgoing_stamps_rise_and_keep_to_the_arrivals(speed):
    rising, stamps = RisingStamps(1000), []
    for start in [*range(0, 5000, 100), *range(7000, 20_000, 100)]:
        rising.arrived(start + 99, ((start + 99) / 1000 + 0.05 * (start % 200 == 0)) / speed)
        stamps.extend(rising.take(start, start + 100))
    assert np.diff(stamps).min() > 0
    if speed == 1:
        np.testing.assert_allclose(stamps[-13_000:], np.arange(7000, 20_000) / 1000, atol=1e-4)
    assert rising.time_at(19_999) == stamps[-1] == pytest.approx(20 / speed, abs=0.3)


@pytest.mark.parametrize(
    ("local", "at_rig", "sample", "warnings"),
    [(99.8, 6.7, 700, 0), (99.8, 1.7e9, 800, 1), (3.0, -90.0, 950, 1), (None, None, 950, 0)],
)
def test_a_marker_is_placed_by_the_best_clock_that_is_credible(local, at_rig, sample, warnings):
    stamps = StampLine(1000)
    placer = MarkerPlacer()
    placer.begin(1000, stamps, 0.0)
    stamps.note(1000, 7.0)
    placer.arrivals.note(1000, 100.0)
    placer.heard.extend([Marker("go", 0.0, "script", 99.95, local, at_rig)] * 2)
    events = placer.due(990, 1001)
    assert [990 + event.sample for event in events if event.kind == "marker"] == [sample] * 2
    assert len(events) == 2 + warnings
