"""The single-dipole fit: a grid scan for the start, then refinement."""

from collections.abc import Sequence
from math import inf, isfinite, nan, pi, sqrt
from typing import Literal

import numpy as np

from rtmeg.errors import InputError
from rtmeg.localize import refine
from rtmeg.localize.grid import GridScan, sphere_grid
from rtmeg.localize.inverse import InverseAnalysis
from rtmeg.localize.whitening import Covariance
from rtmeg.physics.sphere import lead_field, pack, tangents
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.coils import coils_of
from rtmeg.sensors.head import Head
from rtmeg.sensors.operator import Operator
from rtmeg.stream.block import Flag, Result
from rtmeg.types import Json, Matrix, Vector

COLUMNS = ("x", "y", "z", "qx", "qy", "qz", "gof", "volume", "share")
_GRID_STEPS = 7.2  # per radius: about 1,500 points
CHI2_95 = 7.815  # three degrees of freedom


def dipole_result(values: Json, sample: int, flags: int) -> Result:
    failed = 0 if isfinite(values["gof"]) else Flag.FAILED.value
    return Result("dipole", sample, values, flags | failed)


class DipoleFit(InverseAnalysis):
    """Fits one current dipole in a sphere to each window's dominant pattern.

    `window` and `hop` are in seconds, 0 meaning one sample. Pass the cleaning's `operator` when
    calling it on arrays that were cleaned. The moment is the RMS over the window.
    """

    name, columns = "dipole", COLUMNS

    def __init__(
        self,
        array: SensorArray,
        head: Head | None = None,
        window: float = 0.1,
        hop: float = 0.05,
        baseline: Sequence[float] | None = None,
        noise_cov: Covariance | None = None,
        optimizer: Literal["gauss_newton", "lbfgs"] = "gauss_newton",
        operator: Operator | None = None,
    ) -> None:
        self.head = head or Head.fit(array)
        picks = array.picks("mag", "grad", located=True)
        if not len(picks):
            raise InputError(
                "The dipole fit needs MEG channels with positions: add [sensors] geometry."
            )
        super().__init__(array, picks, window, hop, baseline, noise_cov, operator)
        self.optimizer = optimizer
        self._magnetic = array.picks(*FIELD_KINDS, located=True)
        coils = coils_of(array, self._magnetic, self.head.origin)
        self._points, self._bounds = pack(coils), coils.bounds
        self._grid = sphere_grid(self.head.radius, self.head.radius / _GRID_STEPS)
        lead = lead_field(array, self.head.origin, self._grid + self.head.origin)[self._magnetic]
        self._grid_lead = np.ascontiguousarray(
            (tangents(self._grid) @ lead.transpose(1, 2, 0)).transpose(1, 0, 2), dtype=np.float32
        )
        self.rebuild()
        self.fit(np.ones((self.rank, 2)))  # compiles the kernels before the first sample

    def prepare(self) -> None:
        self.adapt()
        self._scan = GridScan(self._grid, self._grid_lead @ self._weights.T.astype(np.float32))

    def adapt(self) -> None:
        self._weights = np.ascontiguousarray(self.lead_weights[:, self._magnetic])
        if self.correction is not None:
            self._scan.correct(self.correction)

    def catch_up(self) -> None:
        self.follow_operator()
        if self.position and self.active:
            self.whitened(self.newest, self.position - 1)

    def describe(self) -> str:
        sfreq = self.array.sfreq
        return (
            f"dipole: {1e3 * self.window / sfreq:.3g} ms windows, {sfreq / self.hop:.3g} a second, "
            f"rank {self.rank}, {self.describe_noise()}"
        )

    def analyse(self, window: Matrix, sample: int, flags: int) -> list[Result]:
        return [dipole_result(self.fit(self.whitened(window, sample)), sample, flags)]

    def fit(self, whitened: Matrix) -> Json:
        """The dipole for whitened samples, (rank, n); all NaN if they hold no pattern."""
        pattern, state = np.empty(self.rank), np.empty((4, 3))
        amplitude, share = refine.dominant_pattern(whitened, pattern)
        if not 0 < amplitude < inf:
            return dict.fromkeys(COLUMNS, nan)
        self._scan.start(pattern, state)
        optimize = _lbfgs if self.optimizer == "lbfgs" else refine.gauss_newton
        gof, precision = optimize(
            self._points, self._bounds, self._weights, pattern, state, self.head.radius
        )
        (x, y, z), (qx, qy, qz), *_ = state.tolist()
        ox, oy, oz = self.head.origin.tolist()
        # The misfit gives the noise level, so the volume holds with nominal noise too.
        variance = max(1 - gof, 0.0) / (self.rank - 5)
        volume = 4 / 3 * pi * sqrt((CHI2_95 * variance) ** 3 / precision) if precision > 0 else inf
        moment = amplitude * qx, amplitude * qy, amplitude * qz
        numbers = (x + ox, y + oy, z + oz, *moment, gof, volume, share)
        return dict(zip(COLUMNS, numbers, strict=True))


def _lbfgs(
    points: Matrix, bounds: Vector, weights: Matrix, pattern: Vector, state: Matrix, radius: float
) -> tuple[float, float]:
    """As `refine.gauss_newton`, by L-BFGS on the position with the moment eliminated."""
    from scipy.optimize import minimize

    system = np.empty((5, 6))

    def move_to(centimetres: Vector) -> float:
        state[0] = centimetres * min(0.01, radius / float(np.linalg.norm(centimetres)))
        refine.evaluate(points, bounds, weights, pattern, state, system)  # finds the moment
        return refine.evaluate(points, bounds, weights, pattern, state, system)

    def misfit(centimetres: Vector) -> tuple[float, Vector]:
        gof = move_to(centimetres)
        gradient = -2 * (system[2:, 5] - system[2:, :2] @ (state[2:] @ state[1]))
        distance = float(np.linalg.norm(centimetres))
        beyond, radial = distance - 100 * radius, centimetres / distance
        if beyond <= 0:
            return 1 - gof, 0.01 * gradient
        # Outside, the surface point counts, and a penalty leads back to it.
        along = (gradient - radial * (radial @ gradient)) * radius / distance
        return 1 - gof + beyond**2, along + 2 * beyond * radial

    options = {"ftol": 1e-12, "gtol": 1e-8, "maxiter": 100}
    best = minimize(misfit, 100 * state[0], jac=True, method="L-BFGS-B", options=options)
    return move_to(best.x), refine.position_precision(system)
