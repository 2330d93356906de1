"""Shielding on the real Cerca, CTF and KIT recordings, over the last third of each."""

from collections.abc import Iterator

import numpy as np

from benchmarks.figures import DATA, Figure
from rtmeg import (
    AMM,
    HFC,
    SSS,
    Chain,
    ReferenceRegression,
    SensorArray,
    VendorCompensation,
    open_recording,
)
from rtmeg.clean.shielding import shielding_db
from rtmeg.models.geometry import read_geometry
from rtmeg.sensors.geometry import place
from rtmeg.types import Matrix


def _figure(name: str, array: SensorArray, samples: Matrix, step: object) -> Figure:
    settled = 2 * samples.shape[1] // 3
    raw, clean = samples[:, settled:], Chain(array, [step])(samples)[:, settled:]
    n, picks = raw.shape[1], array.picks("mag", located=True)
    wave = np.hanning(n) * np.exp(2j * np.pi * 50 * np.arange(n) / array.sfreq)
    mains = [np.linalg.norm(np.diff(x[picks]) @ wave[1:]) for x in (raw, clean)]
    at_mains = f" ({20 * np.log10(mains[0] / mains[1]):.1f} dB at 50 Hz)" if "Cerca" in name else ""
    return Figure(name + at_mains, shielding_db(array, raw, clean), "dB")


def run() -> Iterator[Figure]:
    cerca, ctf, kit = (
        open_recording(DATA / name)
        for name in (
            "opm/20220623_095714.cMEG",
            "squid/ctf_references_raw.fif",
            "squid/kit_references.con",
        )
    )
    array = place(cerca.array, read_geometry(DATA / "opm" / "20220623_095714_positions.tsv"), {})
    steps = {f"HFC {order}": HFC(order) for order in (1, 2, 3)}
    for name, step in (
        steps
        | {
            "AMM": AMM(),
            "AMM, 0.4 s": AMM(window=0.4),
            "SSS": SSS(),
            "tSSS, 0.4 s": SSS(window=0.4),
        }
    ).items():
        yield _figure(f"Cerca, {name}", array, cerca.read(0, cerca.n_samples), step)
    undo = Chain(ctf.array, [VendorCompensation(0)])
    uncompensated = undo(ctf.read(0, ctf.n_samples))
    yield _figure(
        "CTF from grade 0, vendor grade 3", undo.output, uncompensated, VendorCompensation(3)
    )
    yield _figure(
        "CTF from grade 0, regression", undo.output, uncompensated, ReferenceRegression(hop=0.02)
    )
    yield _figure(
        "KIT, regression", kit.array, kit.read(0, kit.n_samples), ReferenceRegression(hop=0.02)
    )
