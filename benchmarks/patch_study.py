"""Gibbs, minimum norm and SISSY against SNR: two patches, 91 electrodes, 19,000 cortical sources.

The error is the mean distance from each true source to the nearest estimated one and back. A
source counts as estimated from a quarter of the map's peak.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.figures import Figure, save_curves
from rtmeg import Imaging, SourceSpace, array_from_info
from tests.support import eeg

LONG = True
SNRS, TRIALS = (0.1, 1.0, 10.0, 100.0), 8
METHODS = {
    "gibbs": {},
    "mne": {"regularization": "gcv"},
    "sissy": {"alpha": 0.1, "iterations": 400},
}


def cortex(info: object) -> SourceSpace:
    points, triangles, _ = eeg.folded_mesh(19_000, 0.068)
    faces = np.cross(*(points[triangles[:, k]] - points[triangles[:, 0]] for k in (1, 2)))
    normals = np.zeros_like(points)
    np.add.at(normals, triangles, faces[:, None])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    lead = np.einsum("cnj,nj->cn", eeg.three_shell_lead(info, points), normals)[..., None]
    edges = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    halves = tuple(np.array_split(np.arange(len(points)), 2))
    return SourceSpace(points, np.arange(len(lead)), lead, normals[:, None], edges, halves)


def run() -> Iterator[Figure]:
    info = eeg.cap_info(91)
    array, space, rng = array_from_info(info), cortex(info), np.random.default_rng(0)
    lead, centres = space.lead[..., 0], np.array([[0.045, 0.02, 0.047], [-0.035, -0.035, 0.047]])
    active = cdist(space.positions, centres).min(axis=1) < 0.014
    signal = 1e-9 * lead @ active
    analyses = {m: Imaging(array, m, space, 0, 0, **keys) for m, keys in METHODS.items()}
    panels = {}
    for kind, mixing in (("sensor noise", np.eye(91)), ("background activity", lead[:, ~active])):
        errors = np.zeros((len(METHODS), len(SNRS), TRIALS))
        for level, trial in np.ndindex(errors.shape[1:]):
            noise = mixing @ rng.standard_normal(mixing.shape[1])
            x = signal + noise * np.linalg.norm(signal) / np.linalg.norm(noise) / SNRS[level] ** 0.5
            for row, analysis in enumerate(analyses.values()):
                values = analysis(x[:, None])[-1].data
                found = space.positions[~(values < 0.25 * values.max())]
                apart = cdist(space.positions[active], found)
                errors[row, level, trial] = 500 * (
                    apart.min(axis=0).mean() + apart.min(axis=1).mean()
                )
        panels[kind] = dict(zip(METHODS, errors.mean(axis=2), strict=True))
        for method, curve in panels[kind].items():
            yield from (
                Figure(f"{kind}, {method}, SNR {s:g}", e, "mm")
                for s, e in zip(SNRS, curve, strict=True)
            )
    save_curves(
        "patch_study", SNRS, panels, "SNR (power)", "dipole localisation error (mm)", log=True
    )
