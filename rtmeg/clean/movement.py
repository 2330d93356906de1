"""Movement compensation: multipole moments fitted in the head frame, wherever the head is.

The external terms span the same fields at every pose, so only the fit of the internal ones is
renewed. The signals are rebuilt from their moments by a matrix that never changes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from rtmeg.clean.intersection import Split
from rtmeg.clean.sss import SSS, informative_terms
from rtmeg.errors import InputError
from rtmeg.physics.motion import MovingCoils
from rtmeg.physics.multipoles import degrees
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.coils import Coils
from rtmeg.sensors.operator import Factor, Operator
from rtmeg.sensors.pose import COMPENSATED, Pose, apart, as_pose, own_pose
from rtmeg.stream.block import Event
from rtmeg.types import Indices, Matrix, Vector

_FADE = 0.04  # s
_NOISIER, _QUIET_AGAIN = 2.0, 1.5  # times the RMS of the noise without compensation
_CHOOSE_AGAIN = 0.002  # m, after which regularisation picks its terms anew
_TRACE = 0.001  # of a dropped term: so little that inverses take it for gone, and do not boost it
_SOUND = 1e4  # the condition number up to which normal equations will do
_FARTHEST = 0.1  # m, to a destination


class CompensatedSSS(SSS):
    """SSS for a chain that has a tracker. It takes the settings of `SSS`.

    The output is the field with the head at `destination` (4 x 4, device to head), by default at
    the array's own pose. Later steps are told that the head is there.
    """

    follows_head = True

    def __init__(self, *settings: Any, destination: Matrix | None = None, **named: Any) -> None:
        super().__init__(*settings, **named)
        self.destination = destination

    def bind(self, array: SensorArray, upstream: Operator) -> SensorArray:
        self._pose = self._target = as_pose(own_pose(array))
        if self.destination is not None:
            self._target = as_pose(self.destination)
            if array.dev_head is None or apart(self._target, self._pose) > _FARTHEST:
                raise InputError(
                    "movement: this stream has no head transform, or one that is far from the other "
                    "recording's. Name a recording from the same system, or set movement = true."
                )
        self._fade, self._noisy = Crossfade(array.samples(_FADE)), False
        output = super().bind(array, upstream)
        output = replace(output, sss_record={**(output.sss_record or {}), "job": COMPENSATED})
        return output if self.destination is None else replace(output, dev_head=self.destination)

    def split(self, upstream: Operator) -> Split:
        first = super().split(upstream).factor
        good, weights = first.cols, self._weights[first.cols]
        self._plain_noise = noise_level(first, self.array.nominal_noise)
        decoupler = self.cross_talk.of(self.array, good) if self.cross_talk else None
        actual = self._moving_terms(self._actual_coils, upstream, good)
        self._fit = MovingFit(actual, weights, self._external, decoupler)
        self._ideal_fit = None
        if self.calibration or self.cross_talk:
            ideal = self._moving_terms(self._ideal_coils, upstream, good)
            self._ideal_fit = MovingFit(ideal, weights, self._ideal_external)
        self._chosen, self._chosen_at = self._kept, as_pose(own_pose(self.array))
        self._left = self._moving_terms(self._ideal_coils, self._shown, self.sensors)(self._target)
        factor = replace(first, left=self._left[:, self._kept] @ self._mix)
        rows = np.linalg.solve(self._mix, self._fit.rows(self._target, self._kept)[self._kept])
        return replace(
            self._fit.split(self._target, self._kept, first), factor=replace(factor, right=rows)
        )

    def _moving_terms(
        self, coils: Coils, operator: Operator, channels: Indices
    ) -> Callable[[Pose], Matrix]:
        moving = MovingCoils(coils, self.head.origin, own_pose(self.array), self.int_order)

        @lru_cache(1)
        def terms(pose: Pose) -> Matrix:
            basis = moving.internal(pose)
            fields = np.zeros((len(self.array), basis.shape[1]))
            fields[self._magnetic] = basis
            return operator.apply(fields)[channels]

        return terms

    def _rows_of(self, fit: "MovingFit") -> Matrix:
        """A trace of the terms that have been dropped stays, so that the output keeps its rank."""
        rows = fit.rows(self._pose, self._chosen)
        if np.isin(self._kept, self._chosen).all():
            return rows
        return (1 - _TRACE) * rows + _TRACE * fit.rows(self._pose, self._kept)

    def spatial(self) -> Factor:
        if self.regularize and apart(self._pose, self._chosen_at) > _CHOOSE_AGAIN:
            self._chosen = informative_terms(
                *self._fit.internal(self._pose), degrees(self.int_order)
            )
            self._chosen_at = self._pose
        factor = replace(self._split.factor, left=self._left, right=self._rows_of(self._fit))
        if self._ideal_fit:
            self._ideal_rows = self._rows_of(self._ideal_fit)
        growth = noise_level(factor, self.array.nominal_noise) / self._plain_noise
        if growth > _NOISIER and not self._noisy:
            advice = (
                f"The head is {1e3 * apart(self._pose, self._target):.0f} mm from the pose that the "
                f"signals are rebuilt at, which makes their noise {growth:.1f} times as large. Ask "
                "the person to move back."
            )
            self.notices.append(Event(0, "warning", advice))
        self._noisy = growth > (_QUIET_AGAIN if self._noisy else _NOISIER)
        return factor

    def present_split(self) -> Callable[[], Split]:
        return partial(self._fit.split, self._pose, self._chosen, self._spatial)

    def move(self, pose: Pose) -> None:
        self._pose, old = pose, self.factor
        self._spatial = self.spatial()
        self.factor = self._without_shared(self._spatial)
        if old and self._running:
            self._fade.begin(old, self.factor)

    def rebuild(self, upstream: Operator) -> None:
        self._fade.skip()
        self._running = False
        super().rebuild(upstream)

    def apply(self, data: Matrix) -> Matrix:
        return self._fade.add_to(super().apply(data), data)

    def transform(self, data: Matrix) -> Matrix:
        out, self._running = super().transform(data), True
        self._fade.skip(data.shape[1])
        return out

    def restart(self) -> None:
        super().restart()
        self._fade.skip()
        self._running = False

    def describe(self) -> str:
        pose = "the first pose" if self.destination is None else "another recording's pose"
        return f"{super().describe()}, rebuilt as at {pose}"


@dataclass(frozen=True, eq=False)
class MovingFit:
    """The least-squares fit of some internal terms at any pose.

    `terms` gives all of them on the good channels, which count with their `weights`. `external` is
    an orthonormal basis of the weighted external terms.
    """

    terms: Callable[[Pose], Matrix]
    weights: Vector
    external: Matrix
    decoupler: Matrix | None = None

    def rows(self, pose: Pose, kept: Indices) -> Matrix:
        """Weights on the good channels that give each term's moment: zero, unless it is `kept`."""
        internal, scale = self.internal(pose)
        rows, columns = np.zeros(internal.shape[::-1]), internal[:, kept]
        inverse = np.linalg.inv(columns.T @ columns)
        if np.vdot(inverse, inverse) < _SOUND**4:
            rows[kept] = inverse @ columns.T
        else:  # slower, but it does not square the condition number
            rows[kept] = np.linalg.pinv(columns)
        return self._on_channels(rows / scale[:, None])

    def split(self, pose: Pose, kept: Indices, factor: Factor) -> Split:
        """The internal part and the residual at this pose, on the channels of `factor`."""
        model = np.hstack([self.external, self.internal(pose)[0][:, kept]])
        basis = np.linalg.qr(model)[0]
        internal, fields = basis.T[self.external.shape[1] :], basis / self.weights[:, None]
        if self.decoupler is not None:
            fields = np.linalg.solve(self.decoupler, fields)
        return Split(replace(factor, right=self._on_channels(internal)), fields, self.weights)

    def internal(self, pose: Pose) -> tuple[Matrix, Vector]:
        """The weighted terms over their lengths and without the external ones, and those lengths."""
        internal = self.terms(pose) * self.weights[:, None]
        scale = np.linalg.norm(internal, axis=0)
        return (internal - self.external @ (self.external.T @ internal)) / scale, scale

    def _on_channels(self, rows: Matrix) -> Matrix:
        rows = rows * self.weights
        return np.ascontiguousarray(rows if self.decoupler is None else rows @ self.decoupler)


def noise_level(factor: Factor, noise: Vector) -> float:
    """The RMS of what `factor` makes of the channels' own `noise`, in units of it."""
    left, right = factor.left / noise[factor.rows, None], factor.right * noise[factor.cols]
    return float(np.sqrt(np.vdot(left.T @ left, right @ right.T) / len(left)))


class Crossfade:
    """Goes over from one factor to the next, which differs only in `right`, along a half cosine."""

    def __init__(self, length: int) -> None:
        self._shares = np.r_[0.5 + 0.5 * np.cos(np.pi * np.arange(1, length + 1) / length), 0.0]
        self._length = self._done = length
        self._difference: Factor | None = None

    def begin(self, old: Factor, new: Factor) -> None:
        right = old.right - new.right
        if self._difference:
            right += self._shares[self._done] * self._difference.right
        self._difference, self._done = replace(new, right=right), 0

    def add_to(self, out: Matrix, data: Matrix) -> Matrix:
        """Add to `out`, which the new factor made of the next samples, what remains of the old."""
        if old := self._difference:
            n = min(data.shape[1], self._length - self._done)
            shares = self._shares[self._done : self._done + n]
            out[old.rows, :n] += old.left @ (old.right @ data[old.cols, :n] * shares)
        return out

    def skip(self, count: int | None = None) -> None:
        """Move on by so many samples, or to the end."""
        self._done = self._length if count is None else min(self._length, self._done + count)
        if self._done == self._length:
            self._difference = None
