"""Whether a change of bad channels has changed the signals that a model is fitted to."""

import numpy as np

from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.types import Matrix

# Cleaning mixes a little of every sensor into each channel. This share of one signal's noise power
# moves s by about as much, which is within its scatter from one window to the next.
_SLIGHT = 0.03


def reference(array: SensorArray, operator: Operator, weights: Matrix) -> dict[str, Matrix]:
    """Which channels are bad, and each sensor's share in signals with these `weights` on channels."""
    bad = np.isin(array.names, operator.bads)
    on_sensors = operator.pull(weights * ~bad) * array.nominal_noise
    _, strengths, directions = np.linalg.svd(on_sensors, full_matrices=False)
    makeup = (directions[strengths > 1e-9 * strengths[0]] ** 2).sum(axis=0)
    return {"bad": bad.astype(float), "makeup": makeup}


def causes(
    first: dict[str, Matrix], array: SensorArray, operator: Operator, weights: Matrix
) -> list[str]:
    """The channels by which the signals differ from those of the `first` reference, if they do."""
    now = reference(array, operator, weights)
    shares = np.maximum(first["makeup"], now["makeup"]) * (first["bad"] != now["bad"])
    modelled = weights.any(axis=0) & (first["bad"] != now["bad"])
    mixed_in = (shares > 1e-9) & (shares.sum() > _SLIGHT)
    return array.named(np.flatnonzero(modelled | mixed_in))
