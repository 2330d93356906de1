"""Default settings on the real triaxial helmet, after gradiometry and SSS."""

import numpy as np
import pytest

from hardware_drivers.simulator.sources import stable_noise
from rtmeg import (
    SSS,
    Block,
    Chain,
    Flag,
    Head,
    Imaging,
    InputError,
    ReferenceRegression,
    SourceSpace,
    array_from_info,
    estimate_sources,
)
from tests.support import scenes
from tests.support.processors import check_processor, small_scene

LIMITS = dict.fromkeys(("sloreta", "lcmv", "rap_music", "tf_music", "flo_tf_music"), 0.010)
LIMITS |= {"sissy": 0.015, "gibbs": 0.015, "mne": 0.025}


@pytest.fixture(scope="module")
def helmet(data):
    info = scenes.real_helmet(data)
    array = array_from_info(scenes.as_raw(info, np.zeros((201, 1))).info)
    space = SourceSpace.grid(array, Head(scenes.ORIGIN, 0.08))
    return info, array, space, scenes.opm_scene(info, 8.0, onset=5.0)[0]


def found_in(samples, array, space, method, **settings):
    """For each of the last two seconds, the positions of its sources."""
    chain = Chain(array, [ReferenceRegression(2.0), SSS(scenes.ORIGIN)], monitor=True)
    imaging = Imaging(
        array, method, space, 1.0, 1.0, (2.0, 5.0), operator=chain.operator, **settings
    )
    results = [r for block in chain.process(Block(0, samples)) for r in imaging.process(block)]
    assert not chain.operator.bads
    return [np.array([[row[a] for a in "xyz"] for row in r.values["rows"]]) for r in results[-2:]]


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        *((method, {}) for method in LIMITS),
        ("sissy", {"regularization": "l0"}),
        ("sloreta", {"regularization": "gcv"}),
    ],
    ids=str,
)
def test_the_strongest_source_is_the_true_one(helmet, method, settings):
    _, array, space, samples = helmet
    for places in found_in(samples, array, space, method, **settings):
        assert np.linalg.norm(places[0] - scenes.SOURCE) < LIMITS[method]


def test_flo_holds_in_stable_noise_where_the_plain_method_fails(helmet):
    _, array, space, samples = helmet
    samples = samples.copy()
    samples[:192] += 0.3e-12 * stable_noise(np.random.default_rng(0), 1.3, (192, 8000))
    plain, robust = (
        max(np.linalg.norm(p[0] - scenes.SOURCE) for p in found_in(samples, array, space, method))
        for method in ("tf_music", "flo_tf_music")
    )
    assert robust < 0.010 < plain


def test_rap_music_resolves_two_sources_4_cm_apart(helmet):
    info, array, space, samples = helmet
    other, times = scenes.SOURCE + np.array([-0.016, 0.0366, 0.0]), np.arange(8000) / 1000
    wave = np.sin(2 * np.pi * 13 * times) * (times > 5)
    both = samples + np.outer(scenes.dipole_field(info, other), wave)
    for places in found_in(both, array, space, "rap_music"):
        assert len(places) == 2
        for source in (scenes.SOURCE, other):
            assert np.linalg.norm(places - source, axis=1).min() < 0.010


@pytest.mark.parametrize("method", [*LIMITS, "dspm"])
def test_shared_behaviour_and_bad_samples(method):
    array, _ = small_scene()
    space = SourceSpace.grid(array, Head(scenes.ORIGIN, 0.08), 0.02)
    samples = scenes.opm_scene(scenes.plain_helmet(sfreq=500.0), 4.0)
    quiet = samples[1] + scenes.sensor_noise(scenes.plain_helmet(), 2000, np.random.default_rng(0))
    check_processor(lambda array: Imaging(array, method, space, 0.4, 0.4), (array, quiet))
    quiet[3, 250], quiet[:, 400:600] = np.nan, 0.0
    keys = {"covariance_window": 0.4} if method == "lcmv" else {}
    results = Imaging(array, method, space, 0.4, 0.4, **keys)(quiet[:, :800])[1:]
    assert [r.flags for r in results] == [0, Flag.FAILED, Flag.FAILED, 0]
    assert results[1].values["rows"][0].keys() == results[0].values["rows"][0].keys()


@pytest.mark.parametrize(
    ("method", "settings", "cause"),
    [
        ("music", {}, "Did you mean"),
        ("lcmv", {"alpha": 1.0}, "takes no alpha"),
        ("sissy", {"regularization": "gcv"}, "a number or l0"),
        ("tf_music", {"regions": [(0, 0.1, 200, 300)]}, "and 250 Hz"),
    ],
)
def test_settings_that_do_not_fit_are_refused(method, settings, cause):
    array, samples = small_scene()
    with pytest.raises(InputError, match=cause):
        estimate_sources(samples[:, :100], array, method, **settings)


def test_lcmv_on_short_windows_keeps_a_covariance_that_is_long_enough():
    info = scenes.plain_helmet(32, 500.0)
    samples = scenes.opm_scene(info, 3.0)[1] + scenes.sensor_noise(
        info, 1500, np.random.default_rng(0)
    )
    array = array_from_info(scenes.as_raw(info, samples.copy()).info)
    space = SourceSpace.grid(array, Head(scenes.ORIGIN, 0.08))
    rows = [r.values["rows"][0] for r in Imaging(array, "lcmv", space, hop=0.25)(samples)[1:]]
    found = np.array([[row[axis] for axis in "xyz"] for row in rows])
    assert np.linalg.norm(found - scenes.SOURCE, axis=1).max() < 0.01
    with pytest.raises(InputError, match="rank 96 from 50 samples"):
        Imaging(array, "lcmv", space, covariance_window=0.1)
