"""A SQUID system's fine calibration and cross-talk, matched to an array's channels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtmeg.errors import InputError, listing
from rtmeg.sensors.array import SensorArray
from rtmeg.types import Indices, Matrix


@dataclass(frozen=True, eq=False)
class FineCalibration:
    """Per channel: its measured `loc` (12), and (3) `corrections`.

    These are a magnetometer's gain, or a gradiometer's imbalance along its x, y and z axes.
    """

    names: Sequence[str]
    loc: Matrix
    corrections: Matrix

    def reorient(self, array: SensorArray, picks: Indices) -> SensorArray:
        """The array with the measured coil axes."""
        axes = self.loc[_rows(self.names, array, picks, "fine calibration"), 3:].reshape(-1, 3, 3)
        axes = axes / np.linalg.norm(axes, axis=2, keepdims=True)
        for measured, nominal in zip(axes, array.loc[picks, 3:].reshape(-1, 3, 3), strict=True):
            if np.abs(measured[:2] @ measured[2]).max() > 1e-5:
                # The file turned only the normal. The coil's plane follows by the shortest way.
                normal = nominal[2] / np.linalg.norm(nominal[2])
                between = normal + measured[2]
                tilt = nominal[:2] @ measured[2] / (between @ measured[2])
                measured[:2] = nominal[:2] - np.outer(tilt, between)
        loc = array.loc.copy()
        loc[picks, 3:] = axes.reshape(-1, 9)
        return replace(array, loc=loc)

    def of(self, array: SensorArray, picks: Indices) -> Matrix:
        return self.corrections[_rows(self.names, array, picks, "fine calibration")]


@dataclass(frozen=True, eq=False)
class CrossTalk:
    """The matrix that undoes the coupling between channels."""

    names: Sequence[str]
    matrix: Matrix

    def of(self, array: SensorArray, picks: Indices) -> Matrix:
        rows = _rows(self.names, array, picks, "cross-talk")
        return self.matrix[np.ix_(rows, rows)]


def _rows(names: Sequence[str], array: SensorArray, picks: Indices, what: str) -> list[int]:
    # The same channel is "MEG 0113" in older files and "MEG0113" in newer ones.
    index = {name.replace(" ", ""): row for row, name in enumerate(names)}
    wanted = [name.replace(" ", "") for name in array.named(picks)]
    if missing := [name for name in wanted if name not in index]:
        raise InputError(f"The {what} file lacks {listing(missing)}. Is it this system's file?")
    return [index[name] for name in wanted]
