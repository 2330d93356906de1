"""Tells field patterns that come from the brain from those that come from outside it.

Each class is a Gaussian over patterns: one made of current dipoles in the upper head, the other of
magnetic dipoles in the face, the neck, the body and the room. A pattern is the brain's when its
squared Mahalanobis distance under the first is well below that under the second. That holds for
any number of sources at once, and needs no fit.
"""

from typing import Self

import numpy as np

from rtmeg.errors import InputError
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.coils import Coils, coils_of
from rtmeg.sensors.head import Head
from rtmeg.sensors.operator import Operator
from rtmeg.types import Indices, Matrix, Vector

_SOURCES = 800  # of each class
_CORTEX = 0.078  # m from the centre, at most
_BODY, _ROOM = (0.08, 0.5), 0.15  # m from the centre: below it, and from where on above it too
_MISMATCH = 0.003  # share of a pattern's power that gain errors and noise may leave unexplained
_RATIO = 0.5
_SURE, _UNEXPLAINED = 0.25, 0.06  # the ratio, and the share of power left, for one from outside
_STRONGEST = 2000.0  # RMS in units of nominal noise, so 40 pT: no brain gives more
_FEWEST_CHANNELS = 16


class BrainPatterns:
    """The two classes as an array sees them. `select` channels before asking `without_brain`."""

    def __init__(self, array: SensorArray, head: Head) -> None:
        from rtmeg.physics.sphere import lead_field

        self._array, rng = array, np.random.default_rng(0)
        up = (array.head_loc[array.picks("mag", "grad", located=True), :3] - head.origin).mean(0)
        directions = rng.standard_normal((_SOURCES, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        height = directions @ up / max(float(np.linalg.norm(up)), 1e-9)
        moments = rng.standard_normal((_SOURCES, 3))

        radii = min(_CORTEX, 0.95 * head.radius) * rng.random(_SOURCES) ** (1 / 3)
        upper = np.where(height < -0.2, -radii, radii)[:, None] * directions
        lead = lead_field(array, head.origin, head.origin + upper)
        self._inside = np.einsum("cpk,pk->cp", lead, moments)

        distances = np.geomspace(*_BODY, _SOURCES)
        places = np.where((height > 0) & (distances < _ROOM), -distances, distances)[:, None]
        magnetic = array.picks(*FIELD_KINDS, located=True)
        self._outside = np.zeros_like(self._inside)
        self._outside[magnetic] = _magnet_fields(
            coils_of(array, magnetic, head.origin), places * directions, moments
        )

    @classmethod
    def of(cls, array: SensorArray, head: Head | None = None) -> Self | None:
        """None for an array whose geometry cannot tell."""
        if len(array.picks("mag", "grad", located=True)) < _FEWEST_CHANNELS:
            return None
        try:
            return cls(array, head or Head.fit(array))
        except InputError:
            return None

    def select(self, channels: Indices, upstream: Operator, rows: Matrix | None = None) -> None:
        """Patterns will be given on these channels, after the steps of `upstream`.

        With `rows` of weights on them, only what those see of a pattern is judged.
        """
        noise = self._array.nominal_noise[channels]
        self._noise, self._located = noise[:, None], self._array.located[channels]
        self._unseen = None
        if rows is not None:
            self._unseen = np.linalg.qr((rows * noise).T, mode="complete")[0][:, len(rows) :].copy()
        self._precisions = []
        for fields in (self._inside, self._outside):
            seen = self._view(upstream.apply(fields)[channels])
            seen /= np.linalg.norm(seen, axis=0)
            covariance = seen @ seen.T / _SOURCES + _MISMATCH / len(seen) * np.eye(len(seen))
            self._precisions.append(np.linalg.inv(covariance))

    def _view(self, patterns: Matrix) -> Matrix:
        """What is judged of them, in units of nominal noise."""
        patterns = patterns / self._noise
        if self._unseen is None:
            return patterns[self._located]
        return patterns - self._unseen @ (self._unseen.T @ patterns)

    def without_brain(self, patterns: Matrix) -> Matrix:
        """The mixes of some waveforms that share nothing with the brain's among them.

        The waveforms are uncorrelated and of unit power, and `patterns` (channels, waveforms) are
        their fields. The result is (waveforms, mixes), with orthonormal columns.
        """
        patterns = self._view(patterns)
        basis, strengths, mixes = np.linalg.svd(patterns, full_matrices=False)
        seen = strengths > 1e-9 * strengths.max(initial=0.0)
        basis, mixes = basis[:, seen], mixes[seen].T / strengths[seen]
        inside, outside = (basis.T @ precision @ basis for precision in self._precisions)
        # The ragged patterns of gain errors and drift are as far from the brain as random ones.
        distances, smooth = np.linalg.eigh(inside)
        smooth = smooth[:, distances < _RATIO * self._precisions[0].diagonal().mean()]
        smooth = smooth @ np.linalg.inv(np.linalg.cholesky(smooth.T @ outside @ smooth)).T
        ratios, directions = np.linalg.eigh(smooth.T @ inside @ smooth)
        brain = np.linalg.qr(mixes @ smooth @ directions[:, ratios < _RATIO])[0]
        brain = brain @ np.linalg.svd(patterns @ brain, full_matrices=False)[2].T
        brain = brain[:, np.abs(patterns @ brain).max(axis=0, initial=0.0) < _STRONGEST]
        return np.linalg.qr(brain, mode="complete")[0][:, brain.shape[1] :]

    def from_outside(self, patterns: Matrix) -> Matrix:
        """As `without_brain`, but only the mixes that are shown to come from outside the head.

        Those that noise has made too vague to tell are left out with the brain's.
        """
        basis, strengths, mixes = np.linalg.svd(self._view(patterns), full_matrices=False)
        inside, outside = (basis.T @ precision @ basis for precision in self._precisions)
        # The distance from the outside class must be below both of these limits.
        farthest = _UNEXPLAINED * self._precisions[1].diagonal().mean()
        even = np.linalg.cholesky(np.linalg.inv(_SURE * inside) + np.eye(len(inside)) / farthest)
        ratios, directions = np.linalg.eigh(even.T @ outside @ even)
        others = mixes.T / strengths @ even @ directions[:, ratios >= 1]
        return np.linalg.qr(others, mode="complete")[0][:, others.shape[1] :]

    def ragged(self, patterns: Matrix) -> Vector:
        """Per pattern, whether it is about as far from the brain's as a random one."""
        seen, precision = self._view(patterns), self._precisions[0]
        distances = (seen * (precision @ seen)).sum(axis=0) / np.square(seen).sum(axis=0)
        return distances > _RATIO * precision.diagonal().mean()


def _magnet_fields(coils: Coils, places: Matrix, moments: Matrix) -> Matrix:
    """What the coils read of magnetic dipoles, (channels, dipoles), up to a common factor."""
    points, normals = coils.points, coils.normals
    squared = (points**2).sum(axis=1)[:, None] - 2 * points @ places.T + (places**2).sum(axis=1)
    along_normal = (points * normals).sum(axis=1)[:, None] - normals @ places.T
    along_moment = points @ moments.T - (places * moments).sum(axis=1)
    fields = 3 * along_normal * along_moment / squared - normals @ moments.T
    return coils.integrate(fields / (squared * np.sqrt(squared)))
