"""TF-MUSIC and the FLO methods against generalised SNR: two chirps, 81 electrodes, α = 1.3.

The error is the RMS distance from each true source to the nearest of the two found.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.figures import Figure, save_curves
from hardware_drivers.simulator.sources import stable_noise
from rtmeg import Imaging, SourceSpace, array_from_info
from tests.support import eeg

LONG = True
ALPHA, LEVELS, TRIALS = 1.3, (14, 16, 18, 20, 22, 24), 20
PLACES = np.array([[0.01, 0.04, 0.045], [0.01, 0.05, 0.03]])  # 18 mm apart, as in the paper


def run() -> Iterator[Figure]:
    info, rng = eeg.cap_info(81), np.random.default_rng(0)
    array = array_from_info(info)
    space = SourceSpace.grid(array, spacing=0.005)
    n = np.arange(250) - np.array([[130], [100]])
    chirps = np.exp(-0.004 * n**2) * np.cos(1.72 * n - 0.015 * n**2)
    patterns = np.einsum(
        "cpj,pj->cp", eeg.three_shell_lead(info, PLACES), [[1, 0, 0.5], [0, 1, 0.5]]
    )
    signal = patterns @ chirps
    signal /= np.sqrt((signal**2).mean())
    methods = {"TF-MUSIC": ("tf_music", None), "FLO-RAP-MUSIC": ("rap_music", 0.0)}
    methods["FLO-TF-MUSIC"] = ("flo_tf_music", None)
    analyses = [Imaging(array, m, space, 1.0, 1.0, sources=2, p=p) for m, p in methods.values()]
    squares = np.zeros((len(methods), len(LEVELS), TRIALS))
    for level, trial in np.ndindex(squares.shape[1:]):
        scale = 10 ** (-LEVELS[level] / 10 / ALPHA)
        samples = 1e-6 * (signal + scale * stable_noise(rng, ALPHA, signal.shape))
        for row, analysis in enumerate(analyses):
            found = [[r[axis] for axis in "xyz"] for r in analysis(samples)[-1].values["rows"]]
            squares[row, level, trial] = (cdist(PLACES, found).min(axis=1) ** 2).mean()
    curves = dict(zip(methods, 1e3 * np.sqrt(squares.mean(axis=2)), strict=True))
    for name, curve in curves.items():
        yield from (
            Figure(f"{name}, {dB} dB", e, "mm") for dB, e in zip(LEVELS, curve, strict=True)
        )
    save_curves("chirp_study", LEVELS, {"": curves}, "generalised SNR (dB)", "RMS error (mm)")
