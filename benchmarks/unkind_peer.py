"""What a careful user of MNE does offline with an unkind scene."""

import mne
import numpy as np

from benchmarks.unkind_scenes import CENTRE, OPENING, SFREQ, Scene

GOOD_FIT = 80.0  # %


def fit_with_mne(scene: Scene, windows: list[slice]) -> tuple[np.ndarray, np.ndarray]:
    """Each window's position, and whether its goodness of fit is at least `GOOD_FIT`.

    The recipe is told the mains, the head's centre and that the opening is silent. It is a
    zero-phase notch and 4 to 45 Hz band-pass, tSSS or HFC, and `fit_dipole` on the window's
    dominant pattern, whitened by the covariance of the opening. With all troubles at once, plain
    SSS and second-order HFC do no better.
    """
    raw = scene.raw.copy().pick(["mag", "grad"])
    raw.notch_filter(scene.mains, notch_widths=2.0, method="iir")
    raw.filter(4.0, 45.0, method="iir")  # which takes the harmonics too
    if scene.array == "squid":
        raw = mne.preprocessing.maxwell_filter(raw, origin=CENTRE, st_duration=8.0)
    else:
        raw.add_proj(mne.preprocessing.compute_proj_hfc(raw.info, order=1)).apply_proj()
    rank = mne.compute_rank(raw, rank="info")
    silent = mne.compute_raw_covariance(raw, 1.0, OPENING - 0.5)
    silent = mne.cov.regularize(silent, raw.info, mag=0.01, grad=0.01, rank=rank)
    whitener, _ = mne.cov.compute_whitener(silent, raw.info, rank=rank, pca=True)
    pieces = [raw.get_data(start=w.start, stop=w.stop) for w in windows]
    patterns = [x @ np.linalg.svd(whitener @ x, full_matrices=False)[2][0] for x in pieces]
    evoked = mne.EvokedArray(np.transpose(patterns), raw.info, tmin=1 / SFREQ)
    sphere = mne.make_sphere_model(CENTRE, None)
    dipoles, _ = mne.fit_dipole(evoked, silent, sphere, rank=rank)
    return dipoles.pos, dipoles.gof >= GOOD_FIT
