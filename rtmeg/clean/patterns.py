"""From a train of pulses to the field patterns that are clear of noise and not the brain's."""

from functools import cached_property

import numpy as np

from rtmeg.clean.anatomy import Anatomy, explained, source_bases
from rtmeg.types import Indices, Matrix, Vector

_MOST_PATTERNS = {"heart": 3, "blink": 1}
_LEAST_EXPLAINED = 0.35
_HANDICAP = 12.0  # dimensions: in few of them, an organ's sources fit anything by chance
# A pattern must be this many times as strong as the strongest that averaging leaves of noise.
_CLEAR = 1.5


class Noise:
    """The covariance of some channels between pulses, in units of their nominal noise.

    `loading` is added to its eigenvalues, in multiples of their median.
    """

    def __init__(
        self, covariance: Matrix, rows: Indices, fields: Anatomy | None = None, loading: float = 1.0
    ) -> None:
        power, directions = np.linalg.eigh(covariance[np.ix_(rows, rows)])
        real = power > 1e-13 * power[-1]  # earlier steps may have lowered the rank
        self.rows, self.directions, self.fields = rows, directions[:, real], fields
        self._channels = len(covariance)
        self.power = power[real] + loading * np.median(power[real])
        self.whitener = (self.directions / np.sqrt(self.power)).T

    def is_from(self, kind: str, white: Vector, vouched: bool) -> bool:
        """Whether a whitened pattern comes from this kind's organ rather than from the brain.

        If something else has `vouched` for its timing, it is enough that the brain explains little.
        """
        if self.fields is None:
            return vouched
        bases = source_bases(getattr(self.fields, kind)[self.rows], self.whitener)
        organ, brain = explained(bases, white, 2), explained(self._brain, white, 2)
        better = (1 - organ) * (1 + _HANDICAP / len(white)) < 1 - brain
        return (better and organ > _LEAST_EXPLAINED) or (vouched and brain < _LEAST_EXPLAINED)

    @cached_property
    def _brain(self) -> Matrix:
        assert self.fields
        return source_bases(self.fields.brain[self.rows], self.whitener)

    def pattern(self, white: Vector, count: int) -> Vector:
        """A whitened average of `count` pulses on the channels, less what it holds of the room.

        Where interference is so strong that even its average outweighs the pulse, the pattern
        would otherwise be that of the interference.
        """
        strength = (white @ white) ** 2 / (white**2 / self.power).sum()
        trusted = strength / (strength + self.power / count)
        pattern = np.zeros(self._channels)
        pattern[self.rows] = self.directions @ (white * np.sqrt(self.power) * trusted)
        return pattern


class Average:
    """The whitened average of (pulses, all channels, n), as `directions`, the strongest first."""

    def __init__(self, pulses: Matrix, noise: Noise) -> None:
        pulses = pulses[:, noise.rows]
        pulses = _typical(pulses - pulses.mean(axis=2, keepdims=True))
        self._noise, self._white = noise, _typical(noise.whitener @ pulses)
        mean = self._white.mean(axis=0)
        self._courses, self._strengths, self.directions = np.linalg.svd(mean.T, full_matrices=False)

    def patterns(self, kind: str) -> list[Vector]:
        """The patterns to remove, over all channels."""
        white, first = self._white, self.directions[:1]
        pairs = len(white) // 2
        if not pairs:
            return []
        # Alternate signs leave only noise, and the first pattern because pulses differ in size.
        rest = (white[0 : 2 * pairs : 2] - white[1 : 2 * pairs : 2]).sum(axis=0)
        rest -= first.T @ (first @ rest)
        chance = np.linalg.norm(rest, 2) / np.sqrt(2 * pairs * len(white))
        peaks = self._strengths * np.abs(self._courses).max(axis=0)
        return [
            self._noise.pattern(peaks[k] * direction, len(white))
            for k, direction in enumerate(self.directions[: _MOST_PATTERNS[kind]])
            if self._strengths[k] > _CLEAR * chance and self._noise.is_from(kind, direction, True)
        ]


def _typical(pulses: Matrix) -> Matrix:
    """The pulses without those that a glitch fell on."""
    sizes = np.linalg.norm(pulses, axis=(1, 2))
    return pulses[sizes <= 3 * np.median(sizes)]
