"""`rtmeg process` on 60 s at 306 channels, with tSSS and 50 fits a second, against MNE. Start-up counts."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np

from benchmarks import scene
from benchmarks.figures import Figure, seconds
from tests.support.running import positions, table
from tests.support.running import run as rtmeg

LONG = True
WITH_MNE = """
import sys, mne
mne.set_log_level("error")
raw = mne.preprocessing.maxwell_filter(mne.io.read_raw_fif(sys.argv[1]), (0, 0, 0.04), st_duration=4.0)
raw.save(sys.argv[2] + "/mne_raw.fif", fmt="double")
evoked = mne.EvokedArray(raw.get_data()[:, ::20], raw.info)
sphere = mne.make_sphere_model((0, 0, 0.04), 0.09)
dipoles, _ = mne.fit_dipole(evoked, mne.make_ad_hoc_cov(raw.info), sphere, rank="info")
dipoles.save(sys.argv[2] + "/mne.bdip")
"""


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        recording, config = scene.save_scene(folder, 60, window=0)
        ours, peer, floor = seconds(
            lambda: rtmeg("process", recording, "--config", config, "--out", folder / "out"),
            lambda: subprocess.run([sys.executable, "-c", WITH_MNE, recording, folder], check=True),
            lambda: mne.io.read_raw_fif(recording).save(folder / "copy_raw.fif", fmt="double"),
            repeats=1,
        )
        found = (
            positions(table(folder / "out" / "dipoles.tsv")),
            mne.read_dipole(folder / "mne.bdip").pos,
        )
    yield Figure("the whole job", ours, "s", ("MNE", peer), ("copying the file", floor), faster=25)
    error, theirs = (1e3 * np.median(np.linalg.norm(p - scene.SOURCE, axis=1)) for p in found)
    yield Figure(
        "median error of these single samples, most of them near the noise",
        error,
        "mm",
        ("MNE", theirs),
    )
