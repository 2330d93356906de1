"""Prolate spheroidal harmonics, on a spheroid just inside the sensors."""

from dataclasses import dataclass

import numpy as np

from rtmeg.physics.multipoles import degrees, solid_harmonics
from rtmeg.sensors.coils import Coils
from rtmeg.types import Matrix, Vector

_STEP = 1e-6  # m


@dataclass(frozen=True, eq=False)
class Spheroid:
    """`frame` has the long axis as its last row; the foci lie `focus` from the centre along it."""

    centre: Vector
    frame: Matrix
    focus: float


def fit_spheroid(points: Matrix, fallback: Vector) -> Spheroid:
    """The best prolate fit along a coordinate or principal axis; else all but a sphere at `fallback`."""
    mean = points.mean(axis=0)
    best, least = Spheroid(fallback, np.eye(3), 1e-3), np.inf
    for axis in (*np.eye(3), np.linalg.svd(points - mean, full_matrices=False)[2][0]):
        frame = np.roll(np.linalg.svd(axis[None])[2], -1, axis=0)
        local = (points - mean) @ frame.T
        design = np.column_stack([(local[:, :2] ** 2).sum(axis=1), local[:, 2] ** 2, local])
        fit = np.linalg.lstsq(design, np.ones(len(points)))[0]
        curvature, misfit = fit[[0, 0, 1]], float(np.std(design @ fit))
        if not (curvature[0] > curvature[2] > 0 and misfit < least):
            continue
        centre = -fit[2:] / (2 * curvature)
        radii = np.sqrt((1 + curvature @ centre**2) / curvature)
        while radii[0] > 0.02 and (np.linalg.norm((local - centre) / radii, axis=1) < 1).any():
            radii -= 0.001
        if radii[0] > 0.02 and radii[2] < 0.2:
            focus = max(1e-3, float(np.sqrt(radii[2] ** 2 - radii[0] ** 2)))
            best, least = Spheroid(mean + centre @ frame, frame, focus), misfit
    return best


def internal_potentials(points: Matrix, spheroid: Spheroid, order: int) -> Matrix:
    """`Q_lm(ξ) Y_lm(η, φ)` at (n, 3) points, each term up to a constant factor."""
    from scipy.special import hyp2f1

    local = (points - spheroid.centre) @ spheroid.frame.T / spheroid.focus
    xi = sum(np.linalg.norm(local - [0, 0, end], axis=1, keepdims=True) for end in (-1, 1)) / 2
    across = np.sqrt(xi**2 - 1)
    n = degrees(order)
    m = np.abs(np.arange(len(n)) + 1 - n * (n + 1))
    radial = (
        (across / xi) ** m
        * xi ** (-n - 1.0)
        * hyp2f1((n + m + 2) / 2, (n + m + 1) / 2, n + 1.5, xi**-2.0)
    )
    return radial * solid_harmonics(local / np.hstack([across, across, xi]), order)


def spheroidal_basis(coils: Coils, spheroid: Spheroid, order: int) -> Matrix:
    """Readings of each internal term, (channels, order * (order + 2))."""
    weight = np.linalg.norm(coils.normals, axis=1, keepdims=True)
    shift = _STEP * coils.normals / weight
    ahead, behind = (
        internal_potentials(coils.points + s, spheroid, order) for s in (shift, -shift)
    )
    return coils.integrate(weight * (ahead - behind) / (2 * _STEP))
