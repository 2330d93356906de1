"""The dipole's refinement by SciPy's L-BFGS, which is slower than our own and serves to check it."""

import numpy as np

from rtmeg.analyses.dipole import refine
from rtmeg.localize.skull import Skull
from rtmeg.types import Matrix, Vector


def lbfgs(
    points: Matrix,
    weights: Matrix,
    pattern: Vector,
    position: Vector,
    radius: float,
    skull: Skull | None,
    _known: Matrix,
) -> tuple[float, Vector, Vector, Matrix, Matrix]:
    """As `refine.gauss_newton`, by L-BFGS on the position with the moment eliminated."""
    from scipy.optimize import minimize

    position, moment, across = position.copy(), np.zeros(3), np.empty((2, 3))

    def derivatives() -> Matrix:
        return refine.derivatives(points, weights, position, moment, across, skull, pattern)

    def move_to(centimetres: Vector) -> tuple[float, Matrix, Vector]:
        position[:] = 0.01 * centimetres
        refine.keep_inside(position, radius, skull)
        refine.explain(derivatives(), pattern, moment, across)  # finds the moment
        return refine.explain(derivatives(), pattern, moment, across)

    def misfit(centimetres: Vector) -> tuple[float, Vector]:
        gof, normal, projections = move_to(centimetres)
        gradient = -2 * (projections[2:] - normal[2:, :2] @ (across @ moment))
        beyond = centimetres - 100 * position
        if (distance := float(np.linalg.norm(beyond))) < 1e-9:
            return 1 - gof, 0.01 * gradient
        # Outside, the surface point counts, and a penalty leads back to it.
        along = gradient - beyond * (beyond @ gradient) / distance**2
        along *= radius / (100 * radius + distance)
        return 1 - gof + distance**2, along + 2 * beyond

    options = {"ftol": 1e-12, "gtol": 1e-8, "maxiter": 100}
    best = minimize(misfit, 100 * position, jac=True, method="L-BFGS-B", options=options)
    return move_to(best.x)[0], position, moment, across, derivatives()
