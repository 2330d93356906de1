"""What the imaging methods share: their interface, small algebra per source, and reading a map."""

from abc import ABC, abstractmethod
from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtmeg.analyses.dipole.refine import dominant_pattern
from rtmeg.localize.space import SourceSpace
from rtmeg.types import Json, Matrix, Vector

_SILENT = 1e-5  # an axis this much weaker than a source's best has no field of its own
_WEAKEST = 0.01  # of the largest eigenvalue
_FEWEST = 16  # samples from which noise can be told
_APART = 0.02  # m between peaks that count as two
_BLUR = 0.01
_MOST_CLUSTERED = 800


class Estimate(NamedTuple):
    """A value for every source, and the strongest ones as dicts with `index` and `value`."""

    map: Vector
    sources: list[Json]


@dataclass(frozen=True, eq=False)
class Model:
    """What a method is built on. `good` are the channels in use, and `kinds` those of all channels.

    `signatures` (rank, good) show how each good channel appears after cleaning and whitening.
    """

    space: SourceSpace
    lead: Matrix
    good: Vector
    kinds: Vector
    signatures: Matrix
    sfreq: float


class Method(ABC):
    @abstractmethod
    def prepare(self, model: Model) -> None:
        """Precompute for these lead fields. Called again whenever they change."""

    @abstractmethod
    def __call__(self, data: Matrix, sample: int = 0) -> Estimate:
        """The estimate for whitened samples, (rank, n), that end at `sample`."""


def gram(lead: Matrix) -> Matrix:
    return lead @ lead.transpose(0, 2, 1)


def audible_axes(kinds: Container[str]) -> int:
    """How many axes of a source these kinds of channel see. MEG hardly sees the radial one."""
    return 3 if "eeg" in kinds else 2


def orthonormal(lead: Matrix, most: int = 3) -> tuple[Matrix, Matrix]:
    """Each source's strongest patterns at unit norm, and the mix of its axes that gives them.

    A silent pattern is zero.
    """
    power, mix = np.linalg.eigh(gram(lead))
    power, mix = power[:, ::-1][:, :most], mix.transpose(0, 2, 1)[:, ::-1][:, :most]
    heard = power > _SILENT**2 * power[:, :1]
    mix = mix * (heard / np.sqrt(np.where(heard, power, 1.0)))[..., None]
    return mix @ lead, mix


def leading_dimensions(lead: Matrix, precision: float = 2e-3) -> Matrix:
    """Orthonormal rows for the dimensions that the lead fields reach; the rest is only noise."""
    flat = lead.reshape(-1, lead.shape[-1])
    power, directions = np.linalg.eigh(flat.T @ flat)
    return directions[:, power > precision**2 * power[-1]].T


def count_clear(power: Vector, n: int) -> int:
    """How many of a covariance's ascending eigenvalues, from `n` samples, stand clear of the noise."""
    ratio = min(len(power) / n, n / len(power))
    edge = np.median(power[-n:]) * (1 + np.sqrt(ratio)) ** 2  # of Marchenko and Pastur
    return max(1, int((power > max(1.5 * edge, _WEAKEST * power[-1])).sum()))


def signal_part(data: Matrix) -> Matrix:
    """Columns with the same products as the window's components that stand clear of the noise."""
    rank, n = data.shape
    if n < _FEWEST:
        return data
    power, vectors = np.linalg.eigh(data @ data.T if n > rank else data.T @ data)
    count = count_clear(np.pad(power, (rank - len(power), 0)), n)
    return vectors[:, -count:] * np.sqrt(power[-count:]) if n > rank else data @ vectors[:, -count:]


def dominant(data: Matrix) -> tuple[Vector, float]:
    """The window's dominant pattern at unit norm, and its RMS amplitude."""
    pattern = np.empty(len(data))
    return pattern, dominant_pattern(np.ascontiguousarray(data), pattern)[0]


def peaks(space: SourceSpace, values: Vector, count: int) -> list[Json]:
    """The highest local maxima of a smooth map."""
    starts, neighbours = space.graph
    around = np.maximum.reduceat(np.append(values[neighbours], -np.inf), starts[:-1])
    tops = np.flatnonzero((values >= around) | (starts[1:] == starts[:-1]))
    chosen: list[int] = []
    for top in tops[np.argsort(-values[tops], kind="stable")].tolist():
        distances = np.linalg.norm(space.positions[chosen] - space.positions[top], axis=1)
        if len(chosen) == count:
            break
        if (distances > _APART).all():
            chosen.append(top)
    return [{"index": top, "value": float(values[top])} for top in chosen]


def clusters(space: SourceSpace, mass: Vector, count: int) -> list[Json]:
    """The centres of a sparse map's heaviest clusters, each with its mass."""
    held = np.argsort(-mass, kind="stable")[:_MOST_CLUSTERED]
    held = held[mass[held] > 0]
    points, left = space.positions[held], mass[held].astype(float)
    scaled = ((points - points[:1]) / _BLUR).astype(np.float32)
    closeness, squares = scaled @ scaled.T.copy(), np.vecdot(scaled, scaled) / 2
    closeness -= squares
    closeness -= squares[:, None]
    np.exp(np.maximum(closeness, -30, out=closeness), out=closeness)  # no slow subnormals
    found: list[Json] = []
    while len(found) < count and left.any():
        seed = (closeness @ (left / left.max()).astype(np.float32)).argmax()
        members = left * (np.linalg.norm(points - points[seed], axis=1) <= _APART)
        if not members.any():
            break
        centre = members @ points / members.sum()
        index = int(np.linalg.norm(space.positions - centre, axis=1).argmin())
        found.append({"index": index, "value": float(members.sum())})
        left -= members
    return sorted(found, key=lambda source: -source["value"])
