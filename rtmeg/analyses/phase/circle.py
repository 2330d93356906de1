"""Summaries of the phases that pulses hit, for the window and the report."""

import numpy as np

from rtmeg.types import Vector

SECTORS = 24
WIDTH = 2 * np.pi / SECTORS


def histogram(phases: Vector) -> Vector:
    """Counts in sectors that are centred on 0, `WIDTH`, 2 `WIDTH` and so on."""
    return np.bincount(np.round(phases / WIDTH).astype(int) % SECTORS, minlength=SECTORS)


def accuracy(errors: Vector) -> tuple[float, float]:
    """The mean absolute error and the bias, in degrees. A positive bias is late."""
    bias = np.angle(np.exp(1j * errors).sum())
    return float(np.degrees(np.abs(errors).mean())), float(np.degrees(bias))
