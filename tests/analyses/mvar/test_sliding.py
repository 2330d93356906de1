import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.api import VAR

from rtmeg.analyses.mvar import estimate
from rtmeg.analyses.mvar.estimate import SlidingMvar, fit_mvar


@pytest.fixture
def in_pieces(monkeypatch):
    monkeypatch.setattr(estimate, "_LIGHT_WORK", 0)


def coloured(d, n):
    return lfilter([1], [1, -1.2, 0.6], np.random.default_rng(0).standard_normal((d, n)))


@pytest.mark.parametrize(
    ("d", "order", "hop"), [(2, 1, 7), (2, 9, 4), (3, 6, 49), (5, 2, 300), (8, 5, 50), (13, 3, 33)]
)
def test_pieces_equal_statsmodels_after_a_gap_and_across_skips(in_pieces, d, order, hop):
    samples, sliding = (
        coloured(d, 5000) + np.linspace(5, 500, 5000) * (d > 3),
        SlidingMvar(order, hop),
    )
    for stop in 111 + hop * np.array([0, 1, 2, 3, 4, 5, 6, 9, 10, 15, 16]):
        window = samples[:, max(0, stop - 202) : stop]
        ours, theirs = sliding.fit(window, stop), VAR(window.T).fit(order, trend="c")
        np.testing.assert_allclose(ours.coefficients, theirs.coefs, atol=1e-8)
        np.testing.assert_allclose(ours.noise, theirs.sigma_u_mle, atol=1e-8)
        np.testing.assert_allclose(
            ours.power, (window.shape[1] - order) * theirs.endog[order:].var(0)
        )
        means = [window[:, lag : lag - order].mean(axis=1) for lag in range(order)]
        np.testing.assert_allclose(ours.state, window.T[-order:] - means, atol=1e-9)
        assert not np.triu(ours.factor, 1).any()


@pytest.mark.parametrize("wild", [1e15, np.inf, np.nan])
def test_a_wild_sample_does_not_outlive_its_window(in_pieces, wild):
    samples, sliding = coloured(3, 800), SlidingMvar(4, 50)
    samples[1, 299] = wild
    models = {
        stop: sliding.fit(samples[:, stop - 200 : stop], stop) for stop in range(200, 600, 50)
    }
    assert (models[400] is None) == (wild != 1e15)
    for stop in (250, 500, 550):
        assert models[stop].s == pytest.approx(
            fit_mvar(samples[:, stop - 200 : stop], 4).s, abs=1e-9
        )


@pytest.mark.parametrize("at", [0, 2, 197, 199])
def test_a_spike_at_a_windows_edge_costs_no_digits(in_pieces, monkeypatch, at):
    samples = coloured(3, 200)
    samples[1, at] = 3e7
    ours = SlidingMvar(4, 50).fit(samples, 200)
    monkeypatch.undo()
    afresh = fit_mvar(samples, 4)
    assert (ours.s, ours.s_norm) == pytest.approx((afresh.s, afresh.s_norm), abs=1e-6)


def test_pieces_refuse_flat_and_dependent_signals(in_pieces):
    x = coloured(2, 300)
    for third in (np.zeros(300), x[0] - x[1]):
        assert SlidingMvar(2, 50).fit(np.vstack([x, third]), 300) is None


def test_a_small_model_needs_no_compiler():
    script = (
        "import sys, numpy, rtmeg\n"
        "mvar = rtmeg.Mvar(rtmeg.SensorArray.create('abcdefghijkl', 1000), ['*'])\n"
        "assert mvar(numpy.random.default_rng(0).random((12, 1000)))[0].values['stable']\n"
        "assert not {'numba', 'mne', 'scipy.signal', 'scipy.stats'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
