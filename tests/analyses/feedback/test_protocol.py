import mne
import numpy as np
import pytest

from rtmeg import Block, InputError, SensorArray
from rtmeg.analyses.feedback.protocol import Protocol
from rtmeg.jobs.job import job_for_recording
from rtmeg.jobs.offline import process
from tests.support.rhythm import modulated_rhythm
from tests.support.running import rows, write

TIMES = np.arange(0, 130, 0.05)
VALUES = 5 + np.random.default_rng(0).standard_normal(len(TIMES))
BLOCKS = [("baseline", 10), ("training", 120)]
CONFIG = '[feedback]\nchannels = ["a"]\nband = [8, 12]\n[feedback.protocol]\n'
CONFIG += 'blocks = [["baseline", 3], ["training", 4], ["rest", 1]]\nrepeat = 2\n'


def follow(protocol, values=VALUES):
    found = [protocol(time, value) for time, value in zip(TIMES, values, strict=True)]
    return {key: np.array([row[key] for row in found]) for key in found[0]}


def test_zscore_and_fixed_threshold():
    found, base = follow(Protocol(BLOCKS, z=1.0)), VALUES[:200]
    z = (VALUES[200:] - base.mean()) / base.std(ddof=1)
    np.testing.assert_allclose(found["z"][200:], z)
    np.testing.assert_array_equal(found["reward"][200:], z > 1)
    assert np.isnan(found["level"][:200]).all()
    down = follow(Protocol([("training", 130)], "threshold", threshold=4.5, direction="down"))
    np.testing.assert_array_equal(down["reward"], VALUES < 4.5)


@pytest.mark.parametrize("rule", ["percentile", "staircase"])
@pytest.mark.parametrize("direction", ["up", "down"])
def test_adaptive_rules_hold_their_success_rate_after_a_change(rule, direction):
    protocol = Protocol(BLOCKS, rule, success=0.7, history=10, interval=2, direction=direction)
    assert follow(protocol, VALUES + 2 * (TIMES > 20))["reward"][1200:].mean() == pytest.approx(
        0.7, abs=0.04
    )


def test_a_restarted_stage_carries_on_with_its_baseline_and_withholds_over_a_gap(build):
    array, samples = SensorArray.create("a", 250), modulated_rhythm(14, 250)[0][None]
    first, second = build(CONFIG, array), build(CONFIG, array)
    first(samples[:, :1300])
    second.restore(first.checkpoint)
    second.process(Block(1300 - second.memory, samples[:, 1300 - second.memory : 1300]))
    expected, found = (
        [
            r.values
            for a, b in ((1300, 1400), (1410, 3500))
            for r in f.process(Block(a, samples[:, a:b]))
        ]
        for f in (first, second)
    )
    np.testing.assert_equal(found, expected)
    gapped = [values for values in found if values.get("withheld") == "gap"]
    assert len(gapped) > 30 and np.isnan([values["level"] for values in gapped]).all()


def test_a_sham_shows_the_earlier_runs_levels_and_must_be_long_enough(tmp_path):
    def run(name, samples, config):
        raw = mne.io.RawArray(1e-12 * samples[None], mne.create_info(["a"], 250, "mag"))
        raw.save(tmp_path / f"{name}_raw.fif")
        process(
            job_for_recording(tmp_path / f"{name}_raw.fif", write(tmp_path / "c.toml", config)),
            tmp_path / name,
        )
        return rows(tmp_path / name / "feedback.tsv")

    samples = modulated_rhythm(14, 250)[0]
    real = run("real", samples, CONFIG)
    # As a spreadsheet in much of Europe saves it.
    text = (tmp_path / "real" / "feedback.tsv").read_text().replace("\t", ";").replace(".", ",")
    (tmp_path / "sham.csv").write_text(text, encoding="utf-16")
    sham = run("sham", samples[::-1], CONFIG + 'sham = "sham.csv"')
    blocks = [(r["value"], round(float(r["time"]))) for r in rows(tmp_path / "sham" / "events.tsv")]
    assert blocks == [
        ("baseline", 1),
        ("training", 3),
        ("rest", 7),
        ("training", 8),
        ("rest", 12),
        ("done", 13),
    ]
    levels, values = (
        [[float(r[key]) for r in t if r["block"] == "training"] for t in (real, sham)]
        for key in ("level", "value")
    )
    np.testing.assert_allclose(*levels)
    assert np.corrcoef(values)[0, 1] < 0.5
    assert real[0].keys() == sham[0].keys()
    with pytest.raises(InputError, match=r"too short: it holds 8\.0 s .* has 12 s"):
        run("long", samples, CONFIG.replace("repeat = 2", 'repeat = 3\nsham = "real"'))
    assert not (tmp_path / "long").exists()
    run("named", samples, CONFIG + 'sham = "real"')
    (tmp_path / "real" / "feedback.tsv").unlink()
    again = process(job_for_recording(tmp_path / "named"), tmp_path / "again")
    assert again["rows"]["feedback.tsv"] == len(real)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"blocks": [("training", 5)]}, "needs a baseline"),
        ({"blocks": [("rest", 5)]}, "no training"),
        ({"blocks": BLOCKS, "rule": "threshold"}, "threshold goes with"),
    ],
)
def test_a_protocol_that_cannot_work_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        Protocol(**keys)


def test_a_flat_baseline_still_moves_the_level():
    levels = follow(Protocol(BLOCKS), 35e-9 * (TIMES > 20))["level"]
    assert levels[300] == 0.5 and levels[-1] > 0.85


def test_a_baseline_that_ends_before_the_first_values_is_refused(build):
    with pytest.raises(InputError, match=r"ends at 0\.5 s"):
        build(CONFIG.replace('"baseline", 3', '"baseline", 0.5'), SensorArray.create("a", 250))
