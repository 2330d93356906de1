"""Names the fault of each channel that does not read what the other channels lead us to expect."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from rtmeg.types import Matrix, Vector

_SIGMAS = 6.0
_DEAD = 0.1  # the gain below which a channel is dead
# What an explanation must gain in chi-square over the simplest, a reversal.
_COST_OF_SWAP, _COST_OF_GAIN, _COST_OF_NONE = 3.0, 6.0, 20.0


@dataclass(frozen=True, eq=False)
class Fault:
    """A channel reads `gain` times what channel `place` should. With no `place`, nothing fits.

    `axis` is the direction along which such a channel is sensitive, if that is known.
    """

    channel: int
    place: int | None
    gain: float = 1.0
    axis: Vector | None = None

    @property
    def kind(self) -> str:
        if self.place is None:
            return "misplaced"
        if self.place != self.channel:
            return "swapped"
        if abs(self.gain) < _DEAD:
            return "dead"
        return "reversed" if self.gain == -1 else "mis-scaled"


def _limit(n_fields: int) -> float:
    """The chi-square beyond which a channel is faulty."""
    return _SIGMAS**2 + 3.0 * n_fields


def testable(expected: Matrix, spread: Matrix) -> Vector:
    """Per channel, whether the fields are strong enough there to show a reversal."""
    return ((2 * expected / spread) ** 2).sum(axis=1) > 1.5 * _limit(expected.shape[1])


def find_faults(
    fields: Matrix, expected: Matrix, spread: Matrix, sites: Matrix, smallest: Vector
) -> list[Fault]:
    """The simplest account of the channels that depart. Matrices are (channels, fields).

    `sites` says which pairs of channels share a sensor. Only those can be swapped and reversed
    at once, as when the sensor is turned by a right angle in its slot. A departure below
    the share `smallest` of a channel's reading is no fault, however certain it is.
    """
    limit = _limit(fields.shape[1])
    departure = (((fields - expected) / spread) ** 2).sum(axis=1)
    large = departure > smallest**2 * ((expected / spread) ** 2).sum(axis=1)
    faulty = large & (departure > limit)
    # The partner in a swap may fall just short of the limit.
    rows = np.flatnonzero(faulty | (departure > limit / 2))
    alone = [_explain(int(i), fields[i], expected[i], spread[i]) for i in rows]
    straight, turned = (
        (((fields[rows, None] - sign * expected[rows]) / spread[rows]) ** 2).sum(axis=2)
        for sign in (1, -1)
    )
    turned = np.where(sites[np.ix_(rows, rows)], turned + _COST_OF_GAIN, np.inf)
    costs = np.minimum(straight, turned) + _COST_OF_SWAP
    costs[costs > limit / 2] = np.inf
    # A channel within the limit needs no account, or it would be drawn into chance rings.
    np.fill_diagonal(costs, faulty[rows] * [cost for _, cost in alone])
    places = linear_sum_assignment(costs)[1]
    faults = []
    for a, b in enumerate(places):
        if a == b and faulty[rows[a]]:
            faults.append(alone[a][0])
        elif a != b:
            sign = -1.0 if turned[a, b] < straight[a, b] else 1.0
            faults.append(Fault(int(rows[a]), int(rows[b]), sign))
    return faults


def _explain(channel: int, field: Vector, expected: Vector, spread: Vector) -> tuple[Fault, float]:
    """The best account of one channel by itself, and its cost."""
    y, x = field / spread, expected / spread
    gain = float(x @ y / (x @ x)) if x.any() else 1.0
    reversal = float(((y + x) ** 2).sum())
    # A gain multiplies the channel's own errors too.
    scaled = float(((y - gain * x) ** 2).sum()) / max(1.0, gain**2)
    fits = len(y) + _COST_OF_NONE
    if min(reversal, scaled) > fits:
        return Fault(channel, None), fits + _COST_OF_GAIN
    if reversal < scaled + 2 * _COST_OF_GAIN or abs(gain + 1) < 0.2:
        return Fault(channel, channel, -1.0), min(reversal, scaled + _COST_OF_GAIN)
    return Fault(channel, channel, gain), scaled + _COST_OF_GAIN


def true_axis(field: Vector, vectors: Matrix, spread: Vector) -> Vector | None:
    """The unit axis along which a magnetometer reads `field` from `vectors` (3, fields).

    None unless the fields point in all three directions, and an axis of unit gain explains them.
    """
    design, y = (vectors / spread).T, field / spread
    axis, _, rank, strengths = np.linalg.lstsq(design, y)
    if rank < 3 or strengths[-1] < 10 or abs(np.linalg.norm(axis) - 1) > 0.1:
        return None
    axis /= np.linalg.norm(axis)
    return axis if ((y - design @ axis) ** 2).sum() < len(y) + _COST_OF_NONE else None
