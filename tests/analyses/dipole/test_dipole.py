import mne
import numpy as np
import pytest

from rtmeg import (
    SSS,
    Block,
    Chain,
    DipoleFit,
    Event,
    Head,
    InputError,
    ReferenceRegression,
    ReferenceSubtraction,
    SensorArray,
    array_from_info,
)
from rtmeg.clean.shielding import shielding_db
from rtmeg.models.systems import read_covariance
from tests.support import scenes
from tests.support.processors import small_scene

HEAD = Head(scenes.ORIGIN, 0.08)


def column(results, *keys):
    return np.array([[r.values[key] for key in keys] for r in results if r.topic == "dipole"])


@pytest.fixture(scope="module")
def evoked_fits(data):
    """Every sixth sample of the four responses at which MNE's goodness exceeds 20 %."""
    path = data / "squid" / "vectorview-cov.fif"
    responses = mne.read_evokeds(
        data / "squid" / "vectorview-ave.fif.gz", baseline=(None, 0), proj=False
    )
    info = responses[0].pick("meg").info
    samples = np.hstack([r.pick("meg").copy().crop(0.075, 0.16).data[:, ::6] for r in responses])
    sphere = mne.make_sphere_model(scenes.SQUID_ORIGIN, 0.095)
    theirs = mne.fit_dipole(mne.EvokedArray(samples, info), mne.read_cov(path), sphere, min_dist=0)[
        0
    ]
    good = theirs.gof > 20
    return (
        array_from_info(info),
        read_covariance(path),
        samples[:, good],
        theirs[np.flatnonzero(good)],
    )


@pytest.mark.parametrize("optimizer", ["gauss_newton", "lbfgs"])
def test_real_responses_match_mne(evoked_fits, optimizer):
    array, covariance, samples, theirs = evoked_fits
    head = Head(scenes.SQUID_ORIGIN, 0.0855)
    ours = DipoleFit(array, head, 0, 0, noise_cov=covariance, optimizer=optimizer)(samples)
    close = np.linalg.norm(column(ours, *"xyz") - theirs.pos, axis=1) < 1e-3
    assert len(close) >= 10
    assert close.mean() >= 0.9
    np.testing.assert_allclose(100 * column(ours, "gof")[close, 0], theirs.gof[close], atol=0.1)
    moments = (theirs.ori * theirs.amplitude[:, None])[close]
    errors = np.linalg.norm(column(ours, "qx", "qy", "qz")[close] - moments, axis=1)
    assert np.median(errors / theirs.amplitude[close]) < 0.02
    chi2, dof = column(ours, "chi2", "dof")[close].T
    np.testing.assert_allclose(chi2, theirs.khi2[close], rtol=0.01)
    np.testing.assert_array_equal(dof, theirs.nfree[close])
    # MNE takes the noise's level from the covariance, and we from the misfit.
    level = np.sqrt(chi2 / (dof - 3))
    for axis in ("depth", "long", "trans", "qlong", "qtrans"):
        limits = column(ours, f"conf_{axis}")[close, 0] / level
        assert np.median(np.abs(limits / theirs.conf[axis][close] - 1)) < 0.02


def test_a_jumping_source_is_followed_through_a_nanotesla_of_interference(data):
    info = scenes.real_helmet(data)
    samples, brain, _ = scenes.opm_scene(info, 14.0, onset=10.0, jump=12.0)
    array = array_from_info(scenes.as_raw(info, samples).info)
    chain = Chain(array, [ReferenceRegression(5.0), SSS(scenes.ORIGIN, window=4.0)])
    fit = DipoleFit(chain.output, HEAD, baseline=(6.0, 10.0), operator=chain.operator)
    blocks = chain.process(Block(0, samples))
    cleaned = np.hstack([block.data for block in blocks])
    assert shielding_db(array, samples[:, 6000:10_000], cleaned[:, 6000:10_000]) >= 60
    gain = (cleaned * brain)[:192].sum() / (brain[:192] ** 2).sum()
    assert gain == pytest.approx(1, abs=0.1)
    results = [r for block in blocks for r in fit.process(block) if r.topic == "dipole"]
    ends, found = np.array([r.sample for r in results]), column(results, *"xyz")
    assert ends[0] == 10_049
    for first, last, truth in (
        (10_099, 11_999, scenes.SOURCE),
        (12_099, 13_999, scenes.SECOND_SOURCE),
    ):
        errors = np.linalg.norm(found[(ends >= first) & (ends <= last)] - truth, axis=1)
        assert np.median(errors) < 2e-3
        assert errors[0] < 5e-3
    moments = np.linalg.norm(column(results, "qx", "qy", "qz"), axis=1)
    assert np.median(moments) == pytest.approx(50e-9 / np.sqrt(2), rel=0.1)


def test_nominal_noise_follows_the_noise_that_adaptive_cleaning_adds():
    info, times = scenes.plain_helmet(), np.arange(3000) / 1000
    jaw = scenes.magnet_field(info, np.array([0.0, 0.06, -0.08]), np.array([1e-6, 0, 1e-6]))
    samples = np.outer(
        scenes.dipole_field(info, scenes.SOURCE, 25e-9), np.sin(2 * np.pi * 20 * times)
    )
    samples += np.outer(jaw, np.sin(17 * times)) + scenes.sensor_noise(
        info, 3000, np.random.default_rng(0)
    )
    array = array_from_info(scenes.as_raw(info, samples).info)
    chain = Chain(array, [SSS(scenes.ORIGIN, window=1.0)])
    fit = DipoleFit(chain.output, HEAD, operator=chain.operator)
    results = [
        r for block in chain.process(Block(0, samples)) for r in fit.process(block) if not r.flags
    ]
    assert np.median(np.linalg.norm(column(results, *"xyz") - scenes.SOURCE, axis=1)) < 5e-3


def test_the_cleaning_operator_is_applied_to_the_lead_field():
    array, _ = small_scene()
    chain = Chain(array, [ReferenceSubtraction(), SSS(scenes.ORIGIN, int_order=4)])
    cleaned = chain(scenes.dipole_field(scenes.plain_helmet(), scenes.SOURCE)[:, None])
    aware, unaware = (
        DipoleFit(array, HEAD, 0, 0, operator=op)(cleaned) for op in (chain.operator, None)
    )
    assert np.linalg.norm(column(aware, *"xyz") - scenes.SOURCE) < 5e-5
    assert np.linalg.norm(column(unaware, *"xyz") - scenes.SOURCE) > 2e-3
    expected = scenes.tangential(scenes.SOURCE, 50e-9)
    np.testing.assert_allclose(column(aware, "qx", "qy", "qz")[0], expected, atol=0.2e-9)


def test_the_confidence_volume_is_that_of_the_scatter():
    info = scenes.plain_helmet()
    noise = scenes.sensor_noise(info, 600, np.random.default_rng(0), density=3e-15)
    results = DipoleFit(array_from_info(info), HEAD, 0, 0)(
        scenes.dipole_field(info, scenes.SOURCE)[:, None] + noise
    )
    scatter = np.cov(column(results, *"xyz").T)
    volume = 4 / 3 * np.pi * np.sqrt(7.815**3 * np.linalg.det(scatter))
    assert np.median(column(results, "volume")) == pytest.approx(volume, rel=0.2)


def test_a_source_beyond_the_radius_is_placed_on_it():
    info = scenes.plain_helmet()
    field = scenes.dipole_field(info, scenes.SOURCE)[:, None]
    fits = [
        DipoleFit(array_from_info(info), Head(scenes.ORIGIN, 0.04), 0, 0, optimizer=o)
        for o in ("gauss_newton", "lbfgs")
    ]
    first, second = (column(fit(field), *"xyz")[0] for fit in fits)
    assert np.linalg.norm(first - scenes.ORIGIN) == pytest.approx(0.04, abs=3e-5)
    np.testing.assert_allclose(first, second, atol=3e-4)


def test_a_new_baseline_is_taken_on_command_and_survives_a_restart():
    array, samples = small_scene()
    fit = DipoleFit(array, HEAD)
    results = fit.process(
        Block(0, samples, (Event(500, "baseline", length=600, source="operator"),))
    )
    [notice] = [r for r in results if r.topic == "event"]
    assert (notice.sample, notice.values["length"]) == (500, 600)
    np.testing.assert_allclose(
        fit.checkpoint["covariance"], np.cov(samples[:144, 500:1100]), rtol=1e-6
    )
    restarted = DipoleFit(array, HEAD, baseline=(1.0, 2.2))
    restarted.restore(fit.checkpoint)
    again = restarted.process(Block(1800, samples[:, 1800:]))
    assert again[-1].values == pytest.approx(results[-1].values)


def test_what_cannot_work_is_refused():
    with pytest.raises(InputError, match=r"\[sensors\] geometry"):
        DipoleFit(SensorArray.create("abcdefgh", 100))
    with pytest.raises(InputError, match=r"at least 0\.44 s"):
        DipoleFit(small_scene()[0], baseline=(0.0, 0.1))
    with pytest.raises(InputError, match="in metres"):
        Head.fit(small_scene()[0], (0, 0, 40))
