import shutil
from pathlib import Path

import numpy as np
import pytest

from rtmeg import Block, Event, Flag, InputError, SensorArray
from rtmeg.analyses.feedback.changes import checked_change
from rtmeg.config.model import Config
from rtmeg.folder.run_folder import read_array
from rtmeg.jobs.job import job_for_recording
from rtmeg.jobs.offline import process
from rtmeg.runtime.commands import checked_command
from rtmeg.sensors.units import parse_quantity, quantity
from rtmeg.transport.messages import Command
from tests.support.processors import assert_same
from tests.support.running import rows, write

ARRAY = SensorArray.create("a", 250)
TIMES = np.arange(5000) / 250
TONES = 1e-12 * np.sin(20 * np.pi * TIMES) + 3e-12 * np.sin(42 * np.pi * TIMES)
SAMPLES = TONES[None] + 2e-14 * np.random.default_rng(0).normal(size=len(TIMES))
FEATURE = '[feedback]\nchannels = ["a"]\nband = [8, 12]\n'
CONFIG = FEATURE + '[feedback.protocol]\nblocks = [["baseline", 3], ["training", 17]]\n'
CHANGES = [
    Event(1503, "band", "20 to 22 Hz", 0, "operator"),
    Event(3001, "threshold", "4e-12", 0, "operator"),
    Event(4002, "threshold", "auto", 0, "operator"),
]


def follow(feedback, size, start=0, stop=5000, events=CHANGES):
    whole = Block(0, SAMPLES, tuple(events))
    blocks = (whole.cut(at, min(at + size, stop)) for at in range(start, stop, size))
    return [result for block in blocks for result in feedback.process(block)]


def values(results, start, stop):
    return [r.values for r in results if r.topic == "feedback" and start <= r.sample < stop]


def test_a_band_and_a_threshold_change_at_their_sample_whatever_the_blocks(build):
    found = follow(build(CONFIG, ARRAY), 5000)
    assert_same(follow(build(CONFIG, ARRAY), 7), found)
    assert set(np.diff([r.sample for r in found if r.topic == "feedback"])) == {5}
    assert not any(result.flags & Flag.GAP for result in found)
    old, new = values(found, 1400, 1503), values(found, 1700, 5000)
    unchanged = follow(build(CONFIG, ARRAY), 5000, stop=1503, events=())
    np.testing.assert_equal(old, values(unchanged, 1400, 1503))
    assert [v["value"] for v in new] == pytest.approx([3e-12] * len(new), rel=0.05, abs=0)
    assert (old[-1]["band"], new[0]["band"], new[0]["units"]) == ([8, 12], [20, 22], {"value": "T"})
    # The old band's baseline would reward all the time, so another is taken.
    assert {v["withheld"] for v in values(found, 1503, 2253)} == {"warming up", "no baseline"}
    for span in ((2260, 3001), (4002, 5000)):
        assert 0.1 < np.mean([v["reward"] for v in values(found, *span)]) < 0.6
    assert {(v["threshold"], v["reward"]) for v in values(found, 3001, 4002)} == {(4e-12, 0)}


@pytest.mark.parametrize("died", [1500, 1504, 1900, 3002])
def test_changes_survive_a_restart(build, died):
    first, second = build(CONFIG, ARRAY), build(CONFIG, ARRAY)
    follow(first, 50, stop=died)
    start = died - second.memory
    second.restore(first.checkpoint)
    found, expected = follow(second, 50, start), follow(first, 50, died)
    assert not [r for r in found if r.topic == "event"]  # the block began long ago
    for got, wanted in zip(values(found, 3100, 5000), values(expected, 3100, 5000), strict=True):
        assert got["value"] == pytest.approx(wanted["value"], rel=1e-9, abs=0)
        assert got["threshold"] == pytest.approx(wanted["threshold"], rel=1e-9, abs=0)


def test_a_change_that_does_not_suit_a_replays_config_is_a_warning(build):
    events = [Event(300, "band", "100 to 200 Hz", 0, "operator"), CHANGES[1]]
    found = follow(build(FEATURE, ARRAY), 500, events=events)
    band, threshold = (r.values["value"] for r in found if r.topic == "event")
    assert "Nyquist" in band and "no protocol" in threshold and found[-1].values["band"] == [8, 12]


def test_a_command_in_a_runs_log_is_repeated(tmp_path):
    run = shutil.copytree(Path(__file__).parents[2] / "folder" / "run_v1", tmp_path / "run")
    text = CONFIG.replace('"a"', '"OPM0"').replace('["baseline", 3], ', "") + 'rule = "percentile"'
    job = job_for_recording(run, write(tmp_path / "c.toml", text))
    with (run / "events.tsv").open("a") as log:
        for sample, name, value in ((150, "band", [15, 25]), (250, "threshold", "3 pT")):
            value = checked_command(Command(name, value), read_array(run), None, job.config).value
            log.write(f"{sample}\t{sample / 100}\t{name}\t{value}\t0\toperator\n")
    process(job, tmp_path / "out")
    found = {int(r["sample"]): r["threshold"] for r in rows(tmp_path / "out" / "feedback.tsv")}
    assert all((held == "3e-12") == (sample >= 250) for sample, held in found.items())
    assert found[148] != "nan" and found[150] == "nan"  # the old band's percentile is forgotten


def checked(name, value, **keys):
    protocol = {"blocks": [["training", 5]], "rule": "percentile"}
    feedback = {"channels": ["a"], "band": [8, 12], "protocol": protocol} | keys
    return checked_change(name, value, Config(feedback=feedback), ARRAY)


def test_changes_as_people_type_them():
    for typed in ([9, 13.5], "9 13.5", "9-13.5", "9–13.5 Hz", " 9 to 13.5hz", "[9, 13.5]"):
        assert checked("band", typed) == "9 to 13.5 Hz"
    for typed in (1.5e-12, "1.5e-12", "1.5 pT", "1500fT"):
        assert checked("threshold", typed) == "1.5e-12"
    assert checked("threshold", "2 pT^2", feature="power") == "2e-24"
    assert checked("threshold", "Auto") == "auto"


@pytest.mark.parametrize(
    ("name", "value", "keys", "why"),
    [
        ("band", "12 8", {}, "must rise"),
        ("band", "8,5 12,5", {}, "two frequencies"),
        ("band", [10, 10.1], {}, "Widen"),
        ("band", [1, 4], {"feature": "power"}, "less than a cycle"),
        ("band", [8, 9], {"feature": "synchrony", "band": None}, "has no band"),
        ("threshold", 15, {}, "give the unit"),
        ("threshold", "15 nAm", {}, "200 fT"),
        ("threshold", float("nan"), {}, "such as"),
        ("threshold", 1e-12, {"protocol": None}, "no protocol"),
    ],
)
def test_a_change_is_refused_with_its_reason(name, value, keys, why):
    with pytest.raises(InputError, match=why):
        checked(name, value, **keys)


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (1.54e-8, "A·m", "15.4 nAm"),
        (2.5e-27, "T²", "2500 fT²"),
        (2.5e-25, "T²", "0.25 pT²"),
        (4e-16, "(A·m)²", "400 (nAm)²"),
        (9e-24, "(T/m)²", "900 (fT/cm)²"),
        (-3e-12, "T/m", "-30 fT/cm"),
        (2e-8, "m³", "20 mm³"),
        (1200, "s", "1200 s"),
        (1.25, "", "1.25"),
    ],
)
def test_quantities_are_written_and_read_back(value, unit, text):
    assert quantity(value, unit) == text
    assert parse_quantity(text, unit) == pytest.approx(value, rel=1e-12, abs=0)


def test_a_users_own_code_may_state_its_unit():
    assert checked("threshold", "3 pT", feature="mine:size", band=None, unit="T") == "3e-12"
    config = Config(stage=[{"name": "a", "use": "mine:size", "units": {"value": "T"}}])
    assert config.topics()["stage.a"][1].line({"value": 2e-13}, 0) == "value 200 fT"
