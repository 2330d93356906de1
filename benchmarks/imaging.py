"""One update of each imaging method: 306 channels at full rank, about 8,000 sources, 0.25 s."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np

from benchmarks import scene
from benchmarks.figures import Figure, seconds
from benchmarks.scaling import cost_of_process
from rtmeg import Head, Imaging, SourceSpace, array_from_info
from rtmeg.localize.whitening import Covariance
from tests.support import scenes

SAMPLES = 250


def run() -> Iterator[Figure]:
    info, rng = scenes.squid_info(), np.random.default_rng(0)
    array = array_from_info(info)
    space = SourceSpace.grid(array, Head(scene.ORIGIN, 0.08))
    fields = [
        scenes.dipole_field(info, p, origin=scene.ORIGIN) for p in (scene.SOURCE, [-0.04, 0, 0.08])
    ]
    samples = np.transpose(fields) @ np.sin(np.outer([0.126, 0.08], np.arange(SAMPLES)))
    samples += scenes.sensor_noise(info, SAMPLES, rng, 3e-15)
    variance = np.diag(scenes.sensor_noise(info, 5000, rng, 3e-15).var(axis=1))
    noise, evoked = (
        mne.Covariance(variance, info.ch_names, [], [], 5000),
        mne.EvokedArray(samples, info),
    )
    normals = np.tile([0.0, 0.0, 1.0], (len(space), 1))
    source = mne.setup_volume_source_space(pos={"rr": space.positions, "nn": normals})
    forward = mne.make_forward_solution(
        info, None, source, mne.make_sphere_model(scene.ORIGIN, None)
    )
    inverse = mne.minimum_norm.make_inverse_operator(info, forward, noise)
    inverse = mne.minimum_norm.prepare_inverse_operator(inverse, 1, 1 / 9, "sLORETA")

    def make(method: str, **settings: object) -> Imaging:
        covariance, length = Covariance(info.ch_names, variance), SAMPLES / 1000
        return Imaging(array, method, space, length, length, noise_cov=covariance, **settings)

    default, plain, music = (
        make("sloreta"),
        make("sloreta", denoise=False),
        make("rap_music", sources=2),
    )
    kernel = forward["sol"]["data"].T.astype(float)
    ours, whole, peer, floor = seconds(
        lambda: default(samples),
        lambda: plain(samples),
        lambda: mne.minimum_norm.apply_inverse(evoked, inverse, 1 / 9, "sLORETA", prepared=True),
        lambda: kernel @ samples,
    )
    yield Figure(f"sloreta, {len(space)} sources", ours, "s", ("apply_inverse", peer), faster=10)
    yield Figure(
        "sloreta, denoise = false", whole, "s", floor=("kernel × samples", floor), within=1.5
    )
    ours, peer = seconds(
        lambda: music(samples),
        lambda: mne.beamformer.rap_music(evoked, forward, noise, 2),
        repeats=3,
    )
    yield Figure("rap_music", ours, "s", ("MNE's", peer), faster=20)
    beamformer, long = make("lcmv"), np.tile(samples, 8)
    assert beamformer(long)  # fills its covariance

    def with_mne() -> np.ndarray:
        spread = np.cov(long[:, -beamformer.window :])
        covariance = mne.Covariance(spread, info.ch_names, [], [], beamformer.window - 1)
        filters = mne.beamformer.make_lcmv(
            info, forward, covariance, 0.05, noise, pick_ori="max-power", reduce_rank=True
        )
        return mne.beamformer.apply_lcmv(evoked, filters).data

    ours, peer = seconds(lambda: beamformer(samples), with_mne, repeats=3)
    yield Figure(
        "lcmv",
        ours,
        "s",
        ("make_lcmv and apply_lcmv", peer),
        ("kernel × samples", floor),
        faster=50,
    )
    for method, share in {
        "tf_music": 0.85,
        "flo_tf_music": 0.85,
        "sissy": 0.8,
        "gibbs": 1.5,
    }.items():
        analysis = make(method)
        assert analysis(samples)
        taken, floor = seconds(lambda a=analysis: a(samples), lambda: kernel @ samples)
        yield Figure(method, taken, "s", floor=("kernel × samples", floor), within=share)
    for method in ("sissy", "gibbs"):
        with tempfile.TemporaryDirectory() as name:
            peak = cost_of_process(Path(name), 1, f'[imaging]\nmethod = "{method}"\nhop = 0.5')[1]
        yield Figure(f"{method}, peak memory of a whole `rtmeg process`", peak, "MB", at_most=1000)
