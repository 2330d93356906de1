import numpy as np
import pytest
from scipy import signal

from rtmeg import Flag, InputError, SensorArray, array_from_info, fit_mvar
from rtmeg.analyses.feedback.envelope import envelope_filter
from tests.support import scenes
from tests.support.processors import check_processor, small_scene
from tests.support.rhythm import correlation, modulated_rhythm
from tests.support.running import write

PAIR = SensorArray.create("ab", 250)
TIMES = np.arange(2500) / 250
ALPHA = '[feedback]\nchannels = ["a"]\nband = [8, 12]\n'
HEAD = f"[head]\norigin = {scenes.ORIGIN.tolist()}\nradius = 0.08\n"


def column(results, name="value"):
    return np.array([r.values[name] for r in results if r.topic != "event"])


def tone(frequency, amplitude=1.0):
    return amplitude * np.sin(2 * np.pi * frequency * TIMES)


@pytest.mark.parametrize("sfreq", [250, 1000])
def test_the_default_envelope_follows_the_truth_at_its_stated_delay(build, sfreq):
    samples, truth = modulated_rhythm(60, sfreq)
    feedback = build(ALPHA + f"hop = {4 / sfreq}", SensorArray.create("a", sfreq))
    results = feedback(50e-6 + 1e-12 * samples[None])
    at, values = np.array([r.sample for r in results]), column(results)
    lags = np.arange(0, 0.2, 0.004)
    fits = [np.corrcoef(values, truth[at - round(lag * sfreq)])[0, 1] for lag in lags]
    assert max(fits) >= 0.9
    assert (
        lags[np.argmax(fits)] == pytest.approx(feedback.delay, abs=0.01) and feedback.delay <= 0.12
    )
    assert values.mean() == pytest.approx(1e-12 * truth.mean(), rel=0.05)
    assert not any(r.flags for r in results)


def test_a_longer_delay_buys_accuracy():
    samples, truth = modulated_rhythm(200, 250)
    estimates = {
        n: signal.lfilter(envelope_filter((8, 12), n / 250, 250)[::-1], 1, samples)
        for n in (5, 25, 50)
    }
    fits = [correlation(np.abs(estimate), truth, lag) for lag, estimate in estimates.items()]
    assert fits == sorted(fits)


def test_power_ratio_and_laterality_at_once_against_closed_forms(build):
    text = ALPHA.replace("[8, 12]", '[6, 14]\nfeature = "power"\nwindow = 1')
    more = '[[feedback.also]]\nname = "{0}"\nfeature = "{0}"\nchannels = ["a"]\nband = [6, 14]\nwindow = 1\n'
    text += (
        more.format("ratio") + "over = [20, 30]\n" + more.format("laterality") + 'against = ["b"]'
    )
    last = build(text, PAIR)(np.array([tone(10, 3) + tone(25) + 100, tone(10.3)]))[-1].values
    assert [last["value"], last["ratio"], last["laterality"]] == pytest.approx(
        [4.5, 9, 0.8], rel=0.01
    )


@pytest.fixture(scope="module")
def two_rhythms():
    """20 Hz at two places: one source throughout, and the other from 2.5 s."""
    info, rng = scenes.plain_helmet(sfreq=500.0), np.random.default_rng(0)
    times = np.arange(2000) / 500
    samples = scenes.sensor_noise(info, 2000, rng)
    samples += np.outer(
        scenes.dipole_field(info, scenes.SOURCE), np.sin(126 * times) * (times > 2.5)
    )
    near = scenes.SOURCE + np.array([-0.005, 0.02, 0.0])
    others = np.outer(scenes.dipole_field(info, near), np.cos(120 * times))
    return array_from_info(scenes.as_raw(info, samples.copy()).info), samples, others


def test_a_virtual_sensor_reads_its_source_and_rejects_what_its_baseline_held(build, two_rhythms):
    array, samples, others = two_rhythms
    text = f"{HEAD}[feedback]\nposition = {scenes.SOURCE.tolist()}\nband = [18, 22]\n"
    plain, adapted = (
        build(text + more, array)(samples + others) for more in ("", "baseline = [0, 1.5]")
    )
    assert column(build(text, array)(samples))[-1] == pytest.approx(50e-9, rel=0.05)
    before = [
        np.mean(column([r for r in found if 750 < r.sample < 1250])) for found in (plain, adapted)
    ]
    assert before[1] < 0.25 * before[0]
    assert column(adapted)[-1] == pytest.approx(50e-9, rel=0.1)
    region = column(build(text + "radius = 0.01", array)(samples))
    assert region[-1] == pytest.approx(50e-9, rel=0.15) and region[0] < 5e-9


def test_dipole_amplitude_counts_only_within_its_region(build, two_rhythms):
    array, samples, _ = two_rhythms
    region = 'feature = "dipole"\nposition = {}\nradius = 0.015\n'
    text = f"{HEAD}[feedback]\n{region.format(scenes.SOURCE.tolist())}[[feedback.also]]\nname = 'far'\n"
    last = build(text + region.format(scenes.SECOND_SOURCE.tolist()), array)(samples)[-1].values
    assert (last["value"], last["far"]) == (pytest.approx(50e-9 / 2**0.5, rel=0.05), 0)


def test_coupling_features_come_from_the_windows_model(build):
    samples = np.random.default_rng(0).standard_normal((2, 1000))
    samples[1, 1:] += samples[0, :-1]
    text = (
        '[mvar]\nchannels = ["a", "b"]\norder = 2\nwindow = 2\n[feedback]\nfeature = "synchrony"\n'
    )
    for name, measure, pair in (
        ("on", "pdc", "ab"),
        ("back", "dtf", "ba"),
        ("both", "coherence", "ab"),
    ):
        text += f"[[feedback.also]]\nname = '{name}'\nfeature = '{measure}'\n"
        text += f"channels = {list(pair)}\nband = [5, 40]\n"
    last = build(text, PAIR)(samples)[-1].values
    assert last["value"] == pytest.approx(fit_mvar(samples[:, -500:], 2).s)
    assert [last["on"], last["back"], last["both"]] == pytest.approx([0.5**0.5, 0, 0.5], abs=0.1)


def test_artefacts_flat_signals_and_late_values_are_withheld(build):
    samples = np.array([tone(10), tone(10)])
    samples[0, 1000], samples[0, 2000:] = 50, 0
    feedback = build(ALPHA, PAIR)
    results = feedback(samples)
    withheld = {r.sample for r in results if r.values["withheld"] == "artefact"}
    assert withheld == {r.sample for r in results if 1000 <= r.sample < 1188 or r.sample >= 2187}
    feedback.stamp(results[0], 0.3)
    assert (results[0].flags, results[0].values["withheld"], results[0].values["age"]) == (
        16,
        "stale",
        0.3,
    )


USER = """
class Scaled:
    def __init__(self, sfreq, by):
        self.by = by
    def __call__(self, window):
        window[:] *= self.by
        return window.max()

def fragile(window, sfreq):
    if window.max() > 5:
        raise SystemExit("too much")
    return {"top": window.max(), "rate": sfreq}
"""


def test_a_users_class_is_a_feature_and_a_function_a_stage(build, tmp_path):
    write(tmp_path / "mine.py", USER)
    samples = np.array([tone(12.5), tone(1)])
    text = '[feedback]\nfeature = "mine.py:Scaled"\nchannels = ["a"]\noptions = { by = 3 }'
    np.testing.assert_allclose(column(build(text, PAIR)(samples)), 3)
    samples[0, 1000] = 9
    results = build('[[stage]]\nname = "x"\nuse = "mine.py:fragile"', PAIR)(samples)
    [fault] = [r.values["value"] for r in results if r.topic == "event"]
    assert fault == "stage.x raised SystemExit: too much"
    assert [r.sample for r in results if r.flags & Flag.FAILED] == list(range(1024, 1250, 25))
    assert results[-1].values == {"top": pytest.approx(1), "rate": 250}


@pytest.mark.parametrize(
    "keys",
    ['channels = ["OPM1?"]', "position = [0.04, 0, 0.035]\nradius = 0.01\nbaseline = [0.1, 0.9]"],
)
def test_shared_behaviour(build, keys):
    protocol = "\n[feedback.protocol]\nblocks = [['baseline', 1.5], ['training', 9]]"
    check_processor(
        lambda array: build(f"{HEAD}[feedback]\nband = [18, 22]\n{keys}{protocol}", array)
    )


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('channels = ["OPM1"]\nband = [200, 300]', "Nyquist frequency, 250 Hz"),
        ("position = [0.2, 0, 0]\nradius = 0.02\nband = [8, 12]", "region at .* is empty"),
        ("feature = 'dipole'\nposition = [40, 0, 35]\nradius = 0.02", "is empty"),
        ("band = [8, 12]", "either channels or position"),
        ("feature = 'envelop'", "Did you mean envelope"),
        ("feature = 'ratio'\nchannels = ['OPM1']\nband = [8, 12]", "needs over"),
        ("feature = 'no.py:f'\nchannels = ['OPM1']", "Cannot load"),
        ("feature = 'pdc'\nchannels = ['OPM1']\nband = [8, 12]", r"\[from, to\]"),
    ],
)
def test_what_cannot_work_is_refused(build, keys, cause):
    with pytest.raises(InputError, match=cause):
        build(f"{HEAD}[feedback]\n{keys}", small_scene()[0])
