import mne
import numpy as np
import pytest
from scipy import signal
from scipy.signal import coherence, lfilter
from scot.connectivity import Connectivity
from statsmodels.tsa.api import VAR

from rtmeg import SSS, Chain, Flag, InputError, Mvar, SensorArray, array_from_info, fit_mvar
from tests.support.processors import small_scene


def statsmodels_s(window, order):
    scale = window.std(axis=1, keepdims=True)  # its least squares would drop 1e-12 T beside 1
    fitted = VAR(((window - window.mean(axis=1, keepdims=True)) / scale).T).fit(order, trend="c")
    return np.linalg.slogdet(fitted.sigma_u_mle)[1] + 2 * np.log(scale).sum()


def coloured(n_signals, n, seed=0):
    return signal.lfilter(
        [1], [1, -1.2, 0.6], np.random.default_rng(seed).standard_normal((n_signals, n))
    )


@pytest.mark.parametrize(
    ("name", "step", "window"),
    [("vectorview_empty_room_raw.fif", 10, 0.5), ("ctf_references_raw.fif", 50, 0.3)],
)
def test_s_equals_statsmodels_on_real_recordings(data, name, step, window):
    raw = mne.io.read_raw_fif(data / "squid" / name, allow_maxshield="yes")
    array, samples = array_from_info(raw.info), raw.get_data()
    picks = array.of_kind("mag", "grad")[::step]
    mvar = Mvar(array, array.named(picks), order=6, window=window, hop=0.06, spectra_hop=0)
    results = mvar(samples)
    assert len(results) > 3
    for result in results:
        expected = statsmodels_s(
            samples[picks, result.sample + 1 - mvar.window : result.sample + 1], 6
        )
        assert result.values["s"] == pytest.approx(expected, abs=1e-6)


def test_s_holds_under_a_drifting_earths_field():
    samples = 1e-12 * coloured(3, 6000) + 50e-6 + 1e-9 * np.linspace(0, 1, 6000) ** 2
    last = Mvar(SensorArray.create("abc", 1000), ["*"], spectra_hop=0)(samples)[-1]
    assert last.values["s"] == pytest.approx(statsmodels_s(samples[:, -1000:], 6), abs=1e-6)


def test_the_model_equals_the_papers_recursion_written_out():
    x, order = coloured(3, 400), 4
    lags = [x[:, order - m : x.shape[1] - m] for m in range(order + 1)]
    lags = [lag - lag.mean(axis=1, keepdims=True) for lag in lags]
    gamma = [[a @ b.T / a.shape[1] for b in lags] for a in lags]
    alpha, inverse, b, a = {}, {}, {}, {}
    for m in range(1, order + 1):
        for r in range(1, m):
            alpha[m, r] = (
                sum(alpha[m, j] @ alpha[r, j].T for j in range(1, r)) - gamma[m][r]
            ) @ inverse[r].T
        inverse[m] = np.linalg.inv(
            np.linalg.cholesky(gamma[m][m] - sum(alpha[m, r] @ alpha[m, r].T for r in range(1, m)))
        )
        b[m] = (gamma[0][m] + sum(b[r] @ alpha[m, r].T for r in range(1, m))) @ inverse[m].T
    for m in range(order, 0, -1):
        a[m] = (b[m] + sum(a[r] @ alpha[r, m] for r in range(m + 1, order + 1))) @ inverse[m]
    model = fit_mvar(x, order)
    np.testing.assert_allclose(model.coefficients, [a[m] for m in range(1, order + 1)], atol=1e-10)
    np.testing.assert_allclose(
        model.noise, gamma[0][0] - sum(v @ v.T for v in b.values()), atol=1e-10
    )


def test_the_companion_ignores_amplitude_and_falls_with_coupling():
    x = coloured(3, 2000)
    model, scaled = fit_mvar(x, 4), fit_mvar(x * [[1e-12], [5.0], [1.0]], 4)
    assert scaled.s_norm == pytest.approx(model.s_norm, abs=1e-8)
    assert scaled.s == pytest.approx(model.s + 2 * np.log(5e-12), abs=1e-8)
    x[1] += 2 * np.roll(x[0], 2)
    assert fit_mvar(x, 4).s_norm < model.s_norm - 1


def test_spectra_equal_the_closed_form():
    freqs = np.linspace(5, 495, 20)
    expected = 2 / 1000 * np.abs(signal.freqz([1], [1, -1.2, 0.6], freqs, fs=1000)[1]) ** 2
    np.testing.assert_allclose(
        fit_mvar(coloured(2, 100_000), 2).spectra(freqs, 1000), [expected] * 2, rtol=0.06
    )


def test_decimation_models_every_nth_sample():
    array, samples = SensorArray.create("ab", 1000, lowpass=100.0), coloured(2, 3000)
    last = Mvar(array, ["*"], decimate=4, spectra_hop=0)(samples)[-1]
    assert last.values["s"] == pytest.approx(statsmodels_s(samples[:, 2003::4], 6), abs=1e-6)


def test_dependent_signals_give_no_number():
    samples = coloured(3, 1000)
    samples[2] = samples[0] - samples[1]
    [result] = Mvar(SensorArray.create("abc", 1000), ["*"])(samples)
    assert np.isnan(result.values["s"])
    assert result.flags == Flag.FAILED


def test_models_that_cannot_work_are_refused():
    array = small_scene()[0]
    with pytest.raises(InputError, match="Lengthen the window"):
        Mvar(array, components=60)
    with pytest.raises(InputError, match="independent after cleaning"):
        Mvar(array, ["OPM*"], window=20, operator=Chain(array, [SSS()]).operator)
    with pytest.raises(InputError, match="alias"):
        Mvar(array, components=2, decimate=2)


def chain_of_three(n=20_000):
    """a drives b, and b drives c."""
    first = np.array([[0.9, 0, 0], [0.5, 0.3, 0], [0, 0, 0.2]])
    second = np.array([[-0.5, 0, 0], [0, 0, 0], [0, 0.6, 0]])
    samples = np.random.default_rng(0).standard_normal((3, n))
    for t in range(2, n):
        samples[:, t] += first @ samples[:, t - 1] + second @ samples[:, t - 2]
    return samples


def test_coupling_against_a_known_network_scot_and_welch():
    samples = chain_of_three()
    model, freqs = fit_mvar(samples, 2), np.arange(16) / 31
    pdc, dtf = model.pdc(freqs, 1), model.dtf(freqs, 1)
    assert (pdc.min(axis=0) > 0.15).tolist() == [[1, 0, 0], [1, 1, 0], [0, 1, 1]]
    assert (dtf.max(axis=0) > 0.05).tolist() == [[1, 0, 0], [1, 1, 0], [1, 1, 1]]
    assert pdc[:, 2, 0].max() < 0.05  # a reaches c only through b
    peer = Connectivity(
        VAR(samples.T).fit(2).coefs.transpose(1, 2, 0).reshape(3, 6), model.noise, 16
    )
    for ours, theirs in (
        (pdc, peer.PDC()),
        (dtf, peer.DTF()),
        (model.coherence(freqs, 1), abs(peer.COH()) ** 2),
    ):
        np.testing.assert_allclose(ours, theirs.transpose(2, 0, 1), atol=1e-9)
    at, welch = coherence(samples[0], samples[2], nperseg=64)
    np.testing.assert_allclose(model.coherence(at, 1)[1:, 0, 2], welch[1:], atol=0.07)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_order_selection_equals_statsmodels(criterion):
    samples = chain_of_three(1000)
    theirs = VAR(samples.T).select_order(8)
    np.testing.assert_allclose(fit_mvar(samples, 8).criteria(criterion), theirs.ics[criterion][1:])
    analysis = Mvar(SensorArray.create("abc", 1000), list("abc"), order=criterion, max_order=8)
    values = analysis(samples)[0].values
    assert values["order"] == getattr(theirs, criterion) == 2
    assert values["s"] == pytest.approx(fit_mvar(samples, 2).s)


@pytest.mark.parametrize("pole", [0.5, 0.999, 1.004, 1.02])
def test_stability_equals_statsmodels(pole):
    samples = lfilter([1], [1, -pole], np.random.default_rng(1).standard_normal((2, 600)))
    assert fit_mvar(samples, 2).stable == VAR(samples.T).fit(2).is_stable() == (pole < 1)
