"""Each imaging method's error on the real triaxial helmet, with default settings.

The scene is made with MNE's forward model: 50 nAm at 20 Hz, 1 nT of interference, 1 % gain errors and
15 fT/√Hz, cleaned by regression and SSS. Errors are medians over five windows of 1 s.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.figures import DATA, Figure
from hardware_drivers.simulator.sources import stable_noise
from rtmeg import (
    SSS,
    Block,
    Chain,
    Head,
    Imaging,
    ReferenceRegression,
    SourceSpace,
    array_from_info,
)
from rtmeg.analyses.imaging.methods.choice import SETTINGS
from tests.support import scenes

PLACES = np.array([[0.05, -0.02, 0.035], scenes.SOURCE, [-0.03, -0.03, 0.02], [0.02, 0.02, 0.015]])
LIMITS = {"mne": 25, "dspm": None, "sissy": 15, "gibbs": 15}


def run() -> Iterator[Figure]:
    info, times = scenes.real_helmet(DATA), np.arange(15_000) / 1000
    array = array_from_info(scenes.as_raw(info, np.zeros((201, 1))).info)
    space = SourceSpace.grid(array, Head(scenes.ORIGIN, 0.08))
    background, impulses = scenes.opm_scene(info, 15, onset=np.inf)[0], np.zeros((201, len(times)))
    impulses[:192] = 0.3e-12 * stable_noise(np.random.default_rng(0), 1.3, (192, len(times)))
    wave = np.sin(2 * np.pi * 20 * times) * (times >= 10)
    for label, noise, methods in (
        ("", 0, SETTINGS),
        (" in α-stable noise", impulses, ["flo_tf_music"]),
    ):
        errors: dict[str, list[float]] = {method: [] for method in methods}
        for place in PLACES:
            samples = background + noise + np.outer(scenes.dipole_field(info, place), wave)
            chain = Chain(array, [ReferenceRegression(), SSS(scenes.ORIGIN)], monitor=True)
            blocks = chain.process(Block(0, samples))
            for method in methods:
                imaging = Imaging(
                    array, method, space, 1.0, 1.0, (6, 10), operator=blocks[0].operator
                )
                rows = [
                    r.values["rows"][0]
                    for b in blocks
                    for r in imaging.process(b)
                    if r.topic == "sources"
                ]
                found = np.array([[row[axis] for axis in "xyz"] for row in rows])
                errors[method].append(1e3 * np.median(np.linalg.norm(found - place, axis=1)))
        for method, values in errors.items():
            each = ", ".join(f"{value:.0f}" for value in values)
            yield Figure(
                f"{method}{label}, worst of {each}",
                max(values),
                "mm",
                at_most=LIMITS.get(method, 10),
            )
