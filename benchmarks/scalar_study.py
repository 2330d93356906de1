"""Single-sample error of scalar gradiometers against count, noise, geometry error and bias."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure as Plot

from benchmarks.figures import OUTPUT, Figure
from rtmeg import Chain, DipoleFit, Head, ReferenceSubtraction
from tests.support import scalar, scenes

BASE = {
    "gradiometers": 128,
    "noise (pT)": 0.7,
    "position error (mm)": 0.0,
    "bias from vertical (°)": 22,
}
SWEEPS = dict(
    zip(
        BASE,
        ([32, 64, 128, 256], [0.1, 0.3, 0.7, 2], [0, 1, 2, 5, 10], [0, 22, 45, 68, 90]),
        strict=True,
    )
)


def study(n: int, noise: float, misplacement: float, tilt: float) -> tuple[float, float]:
    """RMS error of 300 fits to a 100 nAm source and its Cramér–Rao bound, in mm."""
    bias = 50e-6 * np.array([np.sin(np.radians(tilt)), 0, np.cos(np.radians(tilt))])
    array, lead = scalar.gradiometers(n, bias, 1e-3 * misplacement)
    chain = Chain(array, [ReferenceSubtraction()])
    fit = DipoleFit(array, Head(scenes.ORIGIN, 0.075), 0, 0, operator=chain.operator)
    results = fit(chain(scalar.readings(lead, np.ones(300), 1e-12 * noise, bias)))
    errors = np.array([[r.values[axis] for axis in "xyz"] for r in results]) - scalar.SOURCE
    return 1e3 * np.sqrt(3 * (errors**2).mean()), 1e3 * scalar.cramer_rao(lead, 1e-12 * noise, bias)


def run() -> Iterator[Figure]:
    plot = Plot(figsize=(12, 3), layout="constrained")
    for axes, (name, values) in zip(plot.subplots(1, 4, sharey=True), SWEEPS.items(), strict=True):
        ours, bound = np.transpose([study(*(BASE | {name: value}).values()) for value in values])
        axes.semilogy(values, ours, "o-", label="rtmeg")
        axes.semilogy(values, bound, "--", color="grey", label="Cramér–Rao bound")
        axes.set(xlabel=name)
    plot.axes[0].set(ylabel="RMS error (mm)")
    plot.axes[0].legend()
    OUTPUT.mkdir(exist_ok=True)
    plot.savefig(OUTPUT / "scalar_study.png")
    error, bound = study(*BASE.values())
    yield Figure(
        "128 gradiometers, 0.7 pT", error, "mm", floor=("Cramér–Rao bound", bound), within=1.2
    )
