import numpy as np
import pytest

from rtmeg import Block, Flag
from rtmeg.analyses.phase.pulses import Schedule
from rtmeg.stream.block import OPERATOR, Event
from rtmeg.transport.payloads import pack_arrays, unpack_arrays
from tests.support.phase import (
    SFREQ,
    analytic,
    build,
    columns,
    configure,
    errors,
    events,
    follow,
    pulses,
    rhythm,
)

TIMES = np.arange(12 * SFREQ) / SFREQ
STEADY = 2e-5 * np.cos(2 * np.pi * 10.3 * TIMES) + 0.3 * rhythm(12, peak=0)


def between(due, start, stop):
    return np.count_nonzero((due >= start) & (due < stop))


def test_noise_alone_gets_no_pulse_but_a_warning():
    results = follow(rhythm(32, peak=0))
    assert not len(pulses(results))
    assert "No pulse" in events(results, "warning")[0].values["value"]


@pytest.mark.parametrize("fault", ["spike", "blink", "flat", "nan", "annotation", "flag", "gap"])
def test_no_pulse_follows_a_fault_until_the_window_is_clear(fault):
    samples, phase = STEADY[:, :1500].copy(), build(interval=0.1)
    middle = Block(1000, samples[:, 1000:1100])
    if fault == "spike":
        samples[0, 1000] += 1e-3
    elif fault == "blink":
        samples[0, 990:1050] += 5e-4 * np.hanning(60)
    elif fault in ("flat", "nan"):
        samples[0, 980:1100] = samples[0, 980] if fault == "flat" else np.nan
    elif fault == "annotation":
        middle.events = (Event(1000, "marker", "BAD_move", 100),)
    elif fault == "flag":
        middle.flags = Flag.ARTEFACT.value
    else:
        middle = Block(1010, samples[:, 1010:1100], (Event(1000, "gap", "", 10),))
    blocks = Block(0, samples[:, :1000]), middle, Block(1100, samples[:, 1100:])
    due = pulses([result for block in blocks for result in phase.process(block)])
    assert between(due, 900, 1000) and between(due, 1300, 1500)
    assert not between(due, 1020, 1120)


def test_no_pulse_during_muscle():
    times = np.arange(6000) / 600
    samples = 2e-5 * np.cos(2 * np.pi * 10.3 * times) + 0.3 * rhythm(10, 600, peak=0)
    samples[0, 3600:4800] += np.random.default_rng(0).normal(0, 4e-6, 1200)
    due = pulses(follow(samples, 600, interval=0.1))
    assert between(due, 3000, 3600) and not between(due, 3700, 4800) and between(due, 5400, 6000)


def test_arming_travels_with_the_samples():
    commands = Event(900, "arm", source=OPERATOR), Event(1400, "disarm", source=OPERATOR)
    due = pulses(follow(STEADY[:, :1800], events=commands, armed=False))
    assert len(due) == between(due, 900, 1410) >= 4


@pytest.mark.parametrize(
    ("armed", "replay", "part", "expected"),
    [
        (None, False, 1, False),
        (None, True, 1, None),
        (False, True, 1, False),
        (True, False, 1, True),
        (True, False, 2, False),
    ],
)
def test_how_a_run_starts(armed, replay, part, expected):
    assert configure(armed=armed).phase.at_start(replay, part).armed is expected


def test_a_restart_repeats_no_pulse_and_disarms_if_samples_were_missed():
    first = build(baseline=[0, 2])
    before = pulses(first(STEADY[:, :1800]))
    again, blind = build(baseline=[0, 2], armed=False), build()
    for phase in again, blind:
        phase.restore(unpack_arrays(pack_arrays(first.checkpoint)))
    start = 1800 - again.memory
    after = pulses(again.process(Block(start, STEADY[:, start:])))
    assert after[0] >= before[-1] + 100
    np.testing.assert_allclose(after, pulses(first(STEADY[:, 1800:])), atol=1)
    results = blind.process(Block(1900, STEADY[:, 1900:]))
    assert not len(pulses(results)) and "disarmed" in events(results, "warning")[0].values["value"]


def test_targets_come_in_seeded_rounds_and_the_control_is_uniform():
    def aims(seed):
        schedule = Schedule(configure(target=[0, 90, "random"], seed=seed).phase, SFREQ, 2)
        return np.array([schedule.load(n, 0) or schedule.aim for n in range(300)]).reshape(-1, 3)

    first = aims(1)
    assert (first == aims(1)).all() and (first != aims(2)).any()
    assert ((first == 0).sum(axis=1) == 1).all() and (first == 0).any(axis=0).all()
    control = first[(first != 0) & (first != np.pi / 2)]
    assert len(control) == 100 and abs(np.exp(1j * control).mean()) < 0.25


def test_hits_hold_the_true_phase_of_each_target():
    results = follow(STEADY, target=[0, -90, "random"])
    hits, true = columns(results, "hit"), analytic(STEADY)
    assert np.abs(errors(true[hits["sample"]], hits["phase"])).max() < 3
    assert np.degrees(np.abs(hits["error"]).mean()) < 12
    aimed = hits["target"] == "-90"
    assert np.abs(errors(true[hits["sample"][aimed]], -np.pi / 2)).mean() < 12


def closed_loop(artefact=0.0, delay=None, **keys):
    """The stimulus comes `delay` samples after its due time."""
    samples, phase, results, echoes = STEADY.copy(), build(names=("C3", "TMS"), **keys), [], []
    for start in range(0, samples.shape[1], 4):
        heard = [Event(at, "trigger", "1", 0, "TMS") for at in echoes if start <= at < start + 4]
        results += (new := phase.process(Block(start, samples[[0, 0], start : start + 4], heard)))
        for due in pulses(new):
            samples[0, due : due + 6] += artefact
            echoes += [] if delay is None else [due + delay]
    return results


@pytest.mark.parametrize("blank", [0.04, 0.25])
def test_blanking_hides_the_stimulus_from_the_estimate(blank):
    blanked = closed_loop(1e-2, blank=blank)
    assert not columns(blanked, "hit")["flags"][1:].any()
    rows, due = columns(blanked), pulses(blanked, 2400)
    assert len(due) >= 15 and np.abs(errors(analytic(STEADY)[due], np.pi)).mean() < 12
    assert rows["amplitude"][rows["sample"] > 500].max() < 3e-5
    assert rows["flags"][np.searchsorted(rows["sample"], due[:-1])].all()


@pytest.mark.parametrize(("delay", "words"), [(4, "lead = 0.0275"), (None, "No trigger on TMS")])
def test_the_echo_measures_the_lead(delay, words):
    results = closed_loop(delay=delay, echo="TMS")
    (warning,) = events(results, "warning")
    assert words in warning.values["value"]
    late = np.degrees(columns(results, "hit")["error"].mean())
    assert late == pytest.approx(360 * 10.3 * (delay or 0) / SFREQ, abs=10)
