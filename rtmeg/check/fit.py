"""A robust fit of the external harmonics to field patterns, and what it expects of each channel."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from rtmeg.physics.multipoles import degrees, multipole_basis
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.coils import Coils, coils_of
from rtmeg.types import Indices, Matrix, Vector

FEWEST_CHANNELS = 9
_WORST_MISFIT = 0.35  # of a pattern that the harmonics are said to explain
# By order, its largest share in a distant source's pattern, at magnetometers and at gradiometers.
_LAST_ORDER = {1: (np.inf, np.inf), 2: (0.35, np.inf), 3: (0.15, 0.4)}
_NEIGHBOURS = 9
_RADIUS = 0.1  # m; the terms are scaled to be of one size here
_SIGMA_PER_MEDIAN = 1.4826
_GAIN_ERROR = 0.02  # of a healthy channel
# By order, what tilted axes and the terms left out add, as a share of the typical reading.
_MODEL_ERROR = {1: 0.08, 2: 0.02, 3: 0.01}


@dataclass(frozen=True, eq=False)
class Model:
    """How channels read each harmonic, (channels, terms), in `units` that make kinds comparable.

    `families` are the rows of each kind in the helmet. Only these are fitted: references are far
    from the rest, so a fit would bend to a faulty one. `along` is (channels, 3, terms): what a
    point sensor would read there along each axis of the device. `neighbours` are the rows of
    the nearest channels of the same kind.
    """

    basis: Matrix
    along: Matrix
    units: Vector
    families: list[Indices]
    neighbours: Indices
    order: int

    @property
    def gradiometers(self) -> Vector:
        """Per channel, whether it is blind to a uniform field."""
        return np.linalg.norm(self.basis[:, :3], axis=1) < 0.05

    @classmethod
    def of(cls, array: SensorArray, picks: Indices) -> "Model":
        kinds = np.array(array.kinds)[picks]
        helmet = kinds != "ref_meg"
        order = 1 + int(np.searchsorted([24, 48], helmet.sum(), side="right"))
        positions = array.head_loc[picks, :3]
        centre = np.median(positions[helmet], axis=0)
        scale = _RADIUS ** (1.0 - degrees(order))
        units = np.where(kinds == "grad", 1 / _RADIUS, 1.0)
        basis = multipole_basis(coils_of(array, picks, centre), order, internal=False)
        turn = np.eye(3) if array.dev_head is None else array.dev_head[:3, :3].T
        triads = Coils(
            np.repeat(positions - centre, 3, axis=0),
            np.tile(turn, (len(picks), 1)),
            np.arange(3 * len(picks) + 1),
        )
        along = multipole_basis(triads, order, internal=False).reshape(len(picks), 3, -1)
        families = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds[helmet])]
        apart = cdist(positions, positions) + (kinds[:, None] != kinds) + 9 * np.eye(len(picks))
        nearest = np.argsort(apart, axis=1, kind="stable")[:, : min(_NEIGHBOURS, len(picks) - 1)]
        return cls(basis * scale / units[:, None], along * scale, units, families, nearest, order)


@dataclass(frozen=True, eq=False)
class Fit:
    """Per channel and pattern: the reading `expected` from the other channels, and its `spread`.

    `terms` is (terms, patterns). `misfits` is (families, patterns): the median residual as a
    share of the median reading.
    """

    expected: Matrix
    spread: Matrix
    terms: Matrix
    misfits: Matrix


def robust_fit(model: Model, fields: Matrix, errors: Matrix, rounds: int = 16) -> Fit:
    """Fit each column of `fields` by reweighted least squares.

    The first rounds minimise absolute residuals, which needs no starting point. The later ones
    use Cauchy's weights, under which a faulty channel counts for nothing.
    """
    basis, y = model.basis, fields / model.units[:, None]
    noise = errors / model.units[:, None]
    fitted = np.zeros((len(y), 1))
    fitted[np.concatenate(model.families)] = 1.0
    typical = _by_family(model, y) + np.finfo(np.float32).tiny
    # A weak prior keeps terms that the helmet cannot see, as gradiometers a uniform field, unknown.
    prior = np.eye(basis.shape[1]) / (1e3 * typical.max(axis=0)[:, None, None]) ** 2
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(y), -1)
    weights = fitted / np.maximum(typical, np.abs(y)) ** 2
    floor = _MODEL_ERROR[model.order] * typical
    for step in range(rounds):
        covariance = np.linalg.inv((weights.T @ products).reshape(prior.shape) + prior)
        terms = np.einsum("kab,bk->ak", covariance, basis.T @ (weights * y))
        expected = basis @ terms
        variance = np.maximum(products @ covariance.reshape(len(prior), -1).T, 0.0)
        rest = np.maximum(1 - weights * variance, 1e-3)  # one minus the leverage
        residual = y - expected
        scatter = _by_family(model, residual / np.sqrt(rest))
        healthy = np.sqrt(scatter**2 + noise**2 + (_GAIN_ERROR * expected) ** 2 + floor**2)
        z = np.abs(residual) / healthy
        shrink = np.maximum(z, 0.3) if step < rounds // 2 else 1 + (z / 2.4) ** 2
        weights = fitted / healthy**2 / shrink
    # The terms left out are taken to be smaller than the last ones kept, wherever those are large.
    last = degrees(model.order) == model.order
    tail = np.sqrt(basis[:, last] ** 2 @ terms[last] ** 2) * (1 - fitted) * 0.5
    # A fault is one channel's own, whereas the brain or the heart disturbs its neighbours too.
    unsigned = np.abs(np.abs(y) - np.abs(expected))
    local = _SIGMA_PER_MEDIAN * np.median(unsigned[model.neighbours], axis=1)
    excess = np.maximum(local**2 - scatter**2, 0.0)
    # What the harmonics do not explain at all has outliers of its own.
    foreign = np.where(scatter > _WORST_MISFIT * typical, 2 * scatter, 0.0)
    spread = np.sqrt(healthy**2 + variance / rest + tail**2 + excess + foreign**2)
    misfits = np.array([(scatter / typical)[rows[0]] for rows in model.families])
    units = model.units[:, None]
    return Fit((y - residual / rest) * units, spread * units, terms, misfits)


def _by_family(model: Model, values: Matrix) -> Matrix:
    """For each channel, the robust RMS of its kind. References take the magnetometers'."""
    sizes = [_SIGMA_PER_MEDIAN * np.median(np.abs(values[r]), axis=0) for r in model.families]
    out = np.tile(sizes[-1], (len(values), 1))
    for rows, size in zip(model.families, sizes, strict=True):
        out[rows] = size
    return out


def distant(model: Model, fit: Fit) -> Vector:
    """Per pattern, whether it comes from the room: it fits, and its terms fall off with the order.

    Fit alone is not enough, since radial sensors see a brain much as they see higher harmonics.
    """
    last, verdicts = degrees(model.order) == model.order, []
    for rows, misfit in zip(model.families, fit.misfits, strict=True):
        basis = model.basis[rows]
        most = _LAST_ORDER[model.order][int(model.gradiometers[rows].all())]
        whole = np.linalg.norm(basis @ fit.terms, axis=0)
        high = np.linalg.norm(basis[:, last] @ fit.terms[last], axis=0)
        verdicts.append((misfit < _WORST_MISFIT) & (high <= most * whole))
    return np.any(verdicts, axis=0)


def independent(model: Model, fit: Fit) -> Matrix:
    """Weights, (patterns, fewer), that combine patterns into the distinct fields among them.

    One source shows in many bands, with the same calibration errors in each. Counted again and
    again, those would add up to a fault.
    """
    rows = np.concatenate(model.families)
    relative = fit.spread[rows] / model.units[rows, None]
    weights = 1 / np.median(relative, axis=0)
    clean = model.basis[rows] @ fit.terms * weights
    _, strengths, mixes = np.linalg.svd(clean, full_matrices=False)
    kept = strengths > max(2 * np.sqrt(len(rows)), 0.02 * strengths[0])
    return weights[:, None] * mixes[kept].T
