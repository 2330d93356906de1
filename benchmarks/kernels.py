"""The cost of each processor at 306 channels, on one thread."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import mne
import numpy as np
from scipy.linalg import lapack
from statsmodels.tsa.api import VAR

from benchmarks import scene
from benchmarks.figures import Figure, seconds
from rtmeg import SSS, Block, Chain, DipoleFit, Filter, Head, Mvar, array_from_info
from rtmeg.localize.whitening import Covariance
from tests.support import scenes


def run() -> Iterator[Figure]:
    raw = scene.squid_raw(20)
    yield from dipole(raw.info)
    yield mvar(raw, stability=False)
    yield mvar(raw, stability=True)
    yield temporal(raw)
    yield from spatial(raw)
    yield from live(raw)


def dipole(info: mne.Info) -> Iterator[Figure]:
    """Single samples of 40 scattered sources, each fitted from a cold start at full rank."""
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((40, 3)) * [1, 1, 0.5] + [0, 0, 0.7]
    places = scene.ORIGIN + 0.06 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    moments = np.array([scenes.tangential(place, 100e-9, scene.ORIGIN) for place in places])
    samples = np.einsum("cpk,pk->cp", scenes.mne_lead(info, places, scene.ORIGIN), moments)
    samples += scenes.sensor_noise(info, len(places), rng, 3e-15)
    variance = scenes.sensor_noise(info, 5000, rng, 3e-15).var(axis=1)
    covariance = mne.Covariance(np.diag(variance), info.ch_names, [], [], 5000)
    sphere = mne.make_sphere_model(scene.ORIGIN, 0.09)
    noise = Covariance(info.ch_names, covariance.data)
    fit = DipoleFit(array_from_info(info), Head(scene.ORIGIN, 0.08), 0, 0, noise_cov=noise)

    def with_mne(n: int) -> mne.Dipole:
        return mne.fit_dipole(
            mne.EvokedArray(samples[:, :n], info), covariance, sphere, min_dist=1
        )[0]

    found = np.array([[result.values[axis] for axis in "xyz"] for result in fit(samples)])
    apart = 1e3 * np.linalg.norm(found - with_mne(40).pos, axis=1)
    lead, weights = rng.standard_normal((306, 5)), fit.lead_weights
    ours, many, one, floor = seconds(
        lambda: fit(samples),
        lambda: with_mne(40),
        lambda: with_mne(1),
        lambda: [weights @ lead for _ in range(40)],
        repeats=3,
    )
    peer = ("mne.fit_dipole less its set-up", (many - one) / 39)
    yield Figure(
        "dipole fit", ours / 40, "s", peer, ("whitening one lead field", floor / 40), faster=100
    )
    yield Figure("distance from MNE's dipoles, largest", apart.max(), "mm", at_most=1)


def mvar(raw: mne.io.RawArray, stability: bool) -> Figure:
    """32 channels, order 6, 1000 samples, hops of 100."""
    samples, array = raw.get_data(), array_from_info(raw.info)
    picks = array.of_kind("mag")[:96:3]
    analysis = Mvar(array, array.named(picks), order=6, spectra_hop=0, stability=stability or None)
    analysis(samples[:, :1000])
    hops = [samples[:, n : n + 100].copy() for n in range(0, 10_000, 100)]
    window, scatter = (
        1e12 * samples[picks, :1000].T,
        np.cov(np.random.default_rng(0).random((224, 999))),
    )

    def with_statsmodels() -> tuple:
        model = VAR(window).fit(6, trend="c")
        return np.linalg.slogdet(model.sigma_u_mle), stability and model.is_stable()

    ours, peer, floor = seconds(
        lambda: [analysis(hop) for hop in hops],
        lambda: [with_statsmodels() for _ in range(10)],
        lambda: [lapack.dpotrf(scatter.copy().T, lower=1, overwrite_a=1)[1] for _ in hops],
    )
    return Figure(
        "MVAR hop" + " and its stability" * stability,
        ours / 100,
        "s",
        ("statsmodels", peer / 10),
        ("one Cholesky", floor / 100),
        faster=30 if stability else 50,
    )


def _blocks(raw: mne.io.RawArray, size: int) -> list[np.ndarray]:
    samples = raw.get_data()
    return [samples[:, n : n + size].copy() for n in range(0, raw.n_times, size)]


def _stream(chain: Chain, blocks: list[np.ndarray]) -> None:
    for data in blocks:
        chain.process(Block(chain.position or 0, data))


def temporal(raw: mne.io.RawArray) -> Figure:
    """A 4 s window updated every 0.5 s, in blocks of 10 ms."""
    chain, blocks = (
        Chain(array_from_info(raw.info), [SSS(scene.ORIGIN, window=4.0)]),
        _blocks(raw, 10),
    )
    samples, length = raw.get_data(), raw.n_times / 1000
    ours, peer, floor = seconds(
        lambda: _stream(chain, blocks),
        lambda: mne.preprocessing.maxwell_filter(raw, scene.ORIGIN, st_duration=4.0),
        lambda: samples @ samples.T,
        repeats=3,
    )
    return Figure(
        "tSSS per second of data",
        ours / length,
        "s",
        ("maxwell_filter", peer / length),
        ("the covariance", floor / length),
        faster=15,
    )


def live(raw: mne.io.RawArray) -> Iterator[Figure]:
    """Monitored chains on blocks of 10 ms that find the caches cold, and their work in the pauses."""
    array, blocks = array_from_info(raw.info), _blocks(raw, 10)[:700]
    for name, steps in (
        ("SSS", [SSS(scene.ORIGIN)]),
        ("tSSS", [SSS(scene.ORIGIN, window=4.0)]),
        ("high-pass and tSSS", [Filter(1.0), SSS(scene.ORIGIN, window=4.0)]),
    ):
        chain, times = Chain(array, steps, monitor=True), []
        _stream(chain, blocks[:400])
        chain.catch_up()
        factor = steps[-1].fixed
        for data in blocks[400:]:
            block = Block(chain.position, data)
            times.append(
                [
                    _after_sleep(partial(factor.apply, data)),
                    _after_sleep(partial(chain.process, block)),
                    _after_sleep(chain.catch_up, 0.0),
                ]
            )
        (floor, ours, _), longest = np.median(times, axis=0), np.percentile(times, 99, axis=0)[2]
        products = ("two matrix products", floor)
        yield Figure(f"{name} on a cold block", ours, "s", floor=products, within=1.5)
        yield Figure(f"{name}, work in a pause, p99", longest, "s")


def _after_sleep(action: Callable[[], object], sleep: float = 0.01) -> float:
    time.sleep(sleep)
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def spatial(raw: mne.io.RawArray) -> Iterator[Figure]:
    """A block through the whole chain, with its checks, against its two products alone."""
    for size in (10, 100):
        step, blocks = SSS(scene.ORIGIN), _blocks(raw, size)[:200]
        chain = Chain(array_from_info(raw.info), [step])
        left, right = step.factor.left, step.factor.right

        def bare(left: np.ndarray = left, right: np.ndarray = right, blocks: list = blocks) -> None:
            for data in blocks:
                left @ (right @ data)

        ours, floor = seconds(lambda c=chain, b=blocks: _stream(c, b), bare, repeats=31)
        yield Figure(
            f"SSS on {size} samples",
            ours / 200,
            "s",
            floor=("two matrix products", floor / 200),
            within=1.5,
        )
