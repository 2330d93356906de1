"""Shielding on the real Cerca, CTF and KIT recordings, over the last third of each."""

from collections.abc import Iterator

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
from rtmeg.sensors.geometry import place
from rtmeg.storage.geometry_files import read_geometry
from rtmeg.types import Matrix


def _figure(name: str, array: SensorArray, samples: Matrix, step: object) -> Figure:
    settled = 2 * samples.shape[1] // 3
    return Figure(
        name,
        shielding_db(array, samples[:, settled:], Chain(array, [step])(samples)[:, settled:]),
        "dB",
    )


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
