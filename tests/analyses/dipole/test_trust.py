from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.signal import butter, lfilter, sosfilt

from rtmeg import Block, DipoleFit, Flag, Head, Imaging, SourceSpace, array_from_info
from rtmeg.analyses.dipole.scan import DipoleScan
from rtmeg.config.model import Config
from rtmeg.folder.run_folder import RunFolder
from rtmeg.sensors.operator import Factor, Operator
from rtmeg.text.tables import read_rows
from tests.support import scenes
from tests.support.processors import assert_same, check_processor

HEAD, INFO = Head(scenes.ORIGIN, 0.08), scenes.plain_helmet(32, 250.0)
ARRAY = array_from_info(scenes.as_raw(INFO, np.zeros((len(INFO.ch_names), 1))).info)
TWINS = scenes.ORIGIN + np.array([[0.025, 0.03, 0.04], [-0.02, 0.03, 0.04]])


def white(seconds, seed=0):
    return scenes.sensor_noise(INFO, round(250 * seconds), np.random.default_rng(seed))


def source(seconds, position=scenes.SOURCE, size=60e-9, hertz=17):
    wave = np.sin(2 * np.pi * hertz * np.arange(round(250 * seconds)) / 250)
    return np.outer(scenes.dipole_field(INFO, position, size), wave)


@cache
def amid_brain():
    """Twenty seconds of sixty slow, restless dipoles."""
    rng = np.random.default_rng(3)
    places = rng.standard_normal((60, 3))
    places *= 0.055 / np.linalg.norm(places, axis=1, keepdims=True)
    lead = scenes.mne_lead(INFO, scenes.ORIGIN + places)
    courses = lfilter([1], [1, -0.8], rng.standard_normal((180, 5000)))
    return 3e-9 * lead.reshape(len(lead), -1) @ courses + white(20)


@cache
def grid():
    return SourceSpace.grid(ARRAY, HEAD, 0.005)


def fit(**keys):
    return DipoleFit(ARRAY, HEAD, **keys)


def scan():
    return DipoleScan(ARRAY, grid())


def flags(results):
    return np.array([r.flags for r in results if r.topic == "dipole"])


def values(results, *keys):
    return np.array([[r.values[k] for k in keys] for r in results if r.topic == "dipole"])


def errors(results, truth=scenes.SOURCE):
    return np.linalg.norm(values(results, *"xyz") - truth, axis=1)


@pytest.mark.parametrize("make", [fit, scan])
def test_noise_is_flagged_and_a_source_is_not(make):
    assert (flags(make()(white(2))) == Flag.NO_SOURCE).all()
    assert not flags(make()(white(2) + source(2)))[4:].any()


@pytest.mark.parametrize(("make", "within"), [(fit, 0.003), (scan, 0.01)])
def test_two_sources_in_step_are_flagged_and_both_fitted(make, within, tmp_path):
    analysis = make()
    analysis.pairs = True
    results = analysis(white(1) + source(1, TWINS[0], 150e-9) + source(1, TWINS[1], 120e-9))
    assert (flags(results) == Flag.TWO_SOURCES).all()
    folder = RunFolder(tmp_path / "run", ARRAY, Config(dipole={}), {})
    folder.write(results)
    folder.flush()
    rows = read_rows(folder.path / "dipole_pairs.tsv")
    found = np.array([[float(row[axis]) for axis in "xyz"] for row in rows]).reshape(-1, 2, 3)
    assert len(found) == len(flags(results))
    assert np.median(np.linalg.norm(found - TWINS, axis=2), axis=0).max() < within


def test_a_field_from_outside_the_head_is_not_a_dipole():
    jaw = scenes.magnet_field(INFO, np.array([0.03, 0.09, -0.07]), np.array([1e-7, 0, 1e-7]))
    found = flags(fit()(white(1) + np.outer(jaw, np.sin(np.arange(250) / 2))))
    assert (found & Flag.MISFIT).all()


def test_a_source_near_the_centre_is_uncertain():
    found = flags(fit()(white(2) + source(2, scenes.ORIGIN + np.array([0.012, 0, 0.01]), 90e-9)))
    assert np.mean(found & Flag.UNCERTAIN > 0) > 0.8


@pytest.mark.parametrize(("learn", "window"), [(False, 0.1), (True, 0.1), (True, 0.3)])
def test_limits_hold_amid_brain_activity_with_no_baseline(learn, window):
    results = fit(window=window, hop=0.1, learn_noise=learn)(amid_brain() + source(20))[40:]
    outward = (scenes.SOURCE - scenes.ORIGIN) / np.linalg.norm(scenes.SOURCE - scenes.ORIGIN)
    along = scenes.tangential(scenes.SOURCE, 1.0)
    off = (values(results, *"xyz") - scenes.SOURCE) @ np.c_[
        outward, along, np.cross(outward, along)
    ]
    limits = values(results, "conf_depth", "conf_long", "conf_trans")
    # The background draws fits inwards, and only learnt noise tells how far.
    assert (np.mean(np.abs(off) < limits, axis=0) > [0.9 if learn else 0.8, 0.9, 0.9]).all()
    assert (np.median(limits, axis=0) < 1.5 * 1.96 * np.sqrt(np.mean(off**2, axis=0))).all()


def test_learnt_noise_sharpens_a_steady_source_and_does_not_swallow_it():
    samples = amid_brain() + source(20)
    plain, learnt = (fit(learn_noise=learn)(samples)[200:] for learn in (False, True))
    assert np.median(errors(learnt)) < 0.7 * np.median(errors(plain))
    assert np.mean(flags(learnt) == 0) > 0.95
    moments = np.linalg.norm(values(learnt, "qx", "qy", "qz"), axis=1)
    assert np.median(moments) == pytest.approx(60e-9 / np.sqrt(2), rel=0.1)


def test_drift_is_turned_down_but_a_slow_source_is_kept():
    drift = 60 * sosfilt(butter(2, 1, fs=250, output="sos"), white(6, seed=1))
    plain, learnt = (fit(learn_noise=x)(white(6) + drift + source(6))[40:] for x in (False, True))
    assert np.mean(flags(plain) == 0) < 0.2
    assert np.mean((flags(learnt) == 0) & (errors(learnt) < 0.01)) > 0.9
    slow = white(6) + source(6, hertz=0.7)
    assert_same(fit(learn_noise=True)(slow), fit()(slow))


def test_a_rehearsal_fits_when_a_window_is_about_to_end_and_changes_nothing():
    samples = (amid_brain() + source(20))[:, :1500]
    samples[:, 700:720] = np.nan
    plain, rehearsing, fitted = fit(learn_noise=True), fit(learn_noise=True), 0
    for start in range(0, 1500, 10):
        rehearsal = rehearsing.rehearsal(10)
        fitted += len(rehearsal()) if rehearsal else 0
        expected, results = (one(samples[:, start : start + 10]) for one in (plain, rehearsing))
        assert bool(rehearsal) == bool(results) or start < plain.window
        np.testing.assert_equal(*([r.values for r in own] for own in (results, expected)))
    assert fitted > 0.8 * 1500 / max(10, plain.hop)


def test_what_was_learnt_ignores_blocks_and_pauses_and_survives_a_restart():
    samples = (amid_brain() + source(20))[:, :1500]
    check_processor(lambda _: fit(learn_noise=True), (ARRAY, samples))
    whole, pausing, results = fit(learn_noise=True)(samples), fit(learn_noise=True), []
    for start in range(0, 1500, 10):
        results += pausing(samples[:, start : start + 10])
        pausing.catch_up()
        if start == 1300:
            saved = {key: np.array(value) for key, value in pausing.checkpoint.items()}
    assert_same(results, whole)
    restarted = fit(learn_noise=True)
    restarted.restore(saved)
    start = 1310 - restarted.memory
    again = restarted.process(Block(start, samples[:, start:1400]))  # up to the next update
    assert_same(again[-7:], [r for r in whole if r.sample < 1400][-7:])


def oblique(seed):
    """An operator that keeps the same twenty-eight patterns, and mixes in what lies outside them."""
    rows = ARRAY.of_kind("mag")
    left = np.linalg.qr(np.random.default_rng(0).standard_normal((len(rows), len(rows))))[0]
    right = left[:, :28] + 0.2 * left[:, 28:] @ np.random.default_rng(seed).random(
        (len(rows) - 28, 28)
    )
    return Operator((Factor(rows, rows, left[:, :28], right.T, keep=False),))


def test_a_restart_under_a_later_operator_keeps_what_was_learnt():
    first, later = oblique(1), oblique(2)
    samples = later.apply((amid_brain() + source(20))[:, :1400])
    running = fit(learn_noise=True, operator=first)
    running.process(Block(0, samples[:, :1310], operator=later))
    restarted = fit(learn_noise=True, operator=later)
    restarted.restore({key: np.array(value) for key, value in running.checkpoint.items()})
    start = 1310 - restarted.memory
    again = restarted.process(Block(start, samples[:, start:], operator=later))
    again, expected = again[-7:], running(samples[:, 1310:])[-7:]
    # Their scans may pick other starts, and a fit stops within some 0.02 mm of its best.
    assert errors(again, values(expected, *"xyz")).max() < 1e-4
    np.testing.assert_allclose(values(again, "volume"), values(expected, "volume"), rtol=0.02)


def test_expecting_an_operator_changes_no_result():
    samples = (amid_brain() + source(20))[:, :800]
    operators = [oblique(seed) for seed in range(9)]
    plain, ready = (fit(learn_noise=True, operator=operators[0]) for _ in range(2))
    expected, results = [], []
    for start in range(0, 800, 10):
        operator = operators[start // 100]
        block = Block(start, operator.apply(samples[:, start : start + 10]), operator=operator)
        expected += plain.process(block)
        results += ready.process(block)
        ready.catch_up()
        ready.expect(operators[(start + 30) // 100])
    assert_same(results, expected)


def test_expecting_operators_that_no_window_sees_changes_no_map():
    """A map's lead fields are renewed when they have strayed far enough, and so have a history."""
    samples, space = source(20)[:, :400] + white(20)[:, :400], SourceSpace.grid(ARRAY, spacing=0.03)
    first, last = (oblique(seed).factors[0] for seed in (0, 1))
    operators = [
        Operator((replace(first, right=first.right + share * (last.right - first.right)),))
        for share in np.linspace(0, 0.3, 41)
    ]
    plain, ready = (Imaging(ARRAY, space=space, hop=0.4, operator=operators[0]) for _ in range(2))
    expected, results = [], []
    for number, start in enumerate(range(0, 400, 10)):
        block = Block(start, samples[:, start : start + 10], operator=operators[number])
        expected += plain.process(block)
        results += ready.process(block)
        ready.expect(operators[number + 1])
    assert_same(results, expected)


def test_an_average_is_judged_by_the_noise_before_its_trigger():
    analysis = fit()
    noise = analysis.whitener @ amid_brain()[analysis.picks, :100] / 4
    response = analysis.whitener @ source(0.02)[analysis.picks]
    assert analysis.fit_average(noise[:, 95:] + response, noise[:, :95])[1] == 0
    assert analysis.fit_average(noise[:, 95:], noise[:, :95])[1] == Flag.NO_SOURCE


def test_dspm_stays_small_in_noise_after_a_short_filtered_baseline_or_warns():
    samples = sosfilt(butter(4, 10, fs=250, output="sos"), white(5))
    slow, peaks = replace(ARRAY, lowpass=10.0), []
    for shrink in (True, False):
        dspm = Imaging(
            slow, "dspm", SourceSpace.grid(ARRAY, HEAD, 0.02), hop=0.5, baseline=(1.0, 2.0)
        )
        dspm.shrink = shrink
        results = dspm(samples)
        peaks.append(np.median([r.data.max() for r in results if r.topic == "sources"]))
        assert any(r.values.get("kind") == "warning" for r in results) != shrink
    assert peaks[0] < 4 < peaks[1]


def test_dspm_warns_once_that_nominal_noise_is_no_unit():
    config = Config.model_validate({"imaging": {"method": "dspm", "spacing": 0.02}})
    results = config.imaging.build(config, ARRAY, Operator.as_recorded(ARRAY))(white(0.5))
    [warning] = [r.values for r in results if r.topic == "event"]
    assert warning["kind"] == "warning"
    assert "baseline" in warning["value"]
