"""When a stage rehearses, on a clock that the test moves."""

from types import SimpleNamespace

import pytest

from rtmeg.runtime import rehearsals


@pytest.fixture
def rehearsed(monkeypatch):
    def follow(arrivals, cost):
        """For each rehearsal, the number of the next block and how long before it that ended."""
        now, coming, ends = 0.0, 0.0, []

        def sleep(seconds):
            nonlocal now
            now += seconds

        def rest(milliseconds):
            sleep(max(0.0, min(milliseconds / 1000, coming - now)))
            return now >= coming - 1e-12

        def rehearse():
            sleep(cost)
            ends.append((number, coming - now))

        monkeypatch.setattr(rehearsals, "time", SimpleNamespace(sleep=sleep))
        monkeypatch.setattr(rehearsals, "clock", SimpleNamespace(monotonic=lambda: now))
        stage = rehearsals.Rehearsals(rest)
        for number in range(1, len(arrivals)):
            now, coming = max(now, arrivals[number - 1]), arrivals[number]
            stage.hold(now, rehearse)
        return dict(ends)

    return follow


def test_it_ends_just_before_each_block_even_after_a_late_one(rehearsed):
    ends = rehearsed([0.01 * n + 0.003 * (n == 20) for n in range(40)], cost=0.0004)
    assert list(ends) == list(range(8, 40))
    assert ends.pop(20) == pytest.approx(0.0038)
    assert list(ends.values())[1:] == pytest.approx([0.0008] * 30)


def test_a_block_that_comes_early_is_not_kept_waiting(rehearsed):
    assert 20 not in rehearsed([0.01 * n - 0.005 * (n == 20) for n in range(21)], cost=0.0004)


@pytest.mark.parametrize(("period", "cost"), [(0.01, 0.002), (0.002, 0.0004)])
def test_work_that_is_too_long_to_do_twice_is_only_timed_now_and_then(rehearsed, period, cost):
    assert len(rehearsed([period * n for n in range(4500)], cost)) == 4 + 2
