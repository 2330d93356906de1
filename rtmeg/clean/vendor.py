"""CTF's synthetic gradiometers: changing the compensation grade with the vendor's weights."""

from dataclasses import replace

import numpy as np

from rtmeg.clean.step import Step
from rtmeg.errors import InputError, listing
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Factor, Operator, compensation_factor


class VendorCompensation(Step):
    """Brings the channels from the grade they are stored at to `grade`; 0 is uncompensated."""

    def __init__(self, grade: int = 3) -> None:
        self.grade = grade

    def bind(self, array: SensorArray, upstream: Operator) -> SensorArray:
        self.array, identity = array, np.eye(len(array))
        matrices = {
            c.grade: compensation_factor(array, c).apply(identity) for c in array.compensations
        }
        if not matrices or not {array.grade, self.grade} <= {0, *matrices}:
            raise InputError(
                f"The stream has no vendor weights for grade {self.grade} (it has: "
                f'{listing(map(str, matrices))}). Use mode = "regression".'
            )
        if self.grade != array.grade:
            matrices[0] = identity
            change = matrices[self.grade] @ np.linalg.inv(matrices[array.grade]) - identity
            cols = array.of_kind("ref_meg")
            rows = np.flatnonzero(change[:, cols].any(axis=1))
            self.factor = self.fixed = Factor(
                rows, cols, change[np.ix_(rows, cols)], np.eye(len(cols)), keep=True
            )
        return replace(array, grade=self.grade)

    def describe(self) -> str:
        return f"gradiometry: vendor compensation from grade {self.array.grade} to {self.grade}"
