"""What a spatial operator does to sensor noise and to brain signal."""

import numpy as np

from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.head import Head
from rtmeg.sensors.operator import Operator


def appraise(
    array: SensorArray, head: Head, before: Operator, after: Operator
) -> tuple[float, float]:
    """The RMS gain for white sensor noise, and the median share of a cortical field that is lost."""
    from rtmeg.physics.sphere import lead_field

    good, noise = (
        array.picks("mag", "grad", located=True, bads=after.bads),
        array.nominal_noise[:, None],
    )
    directions = np.random.default_rng(0).standard_normal((200, 3))
    directions[:, 2] = np.abs(directions[:, 2])
    shell = 0.8 * head.radius * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    lead = lead_field(array, head.origin, head.origin + shell).reshape(len(array), -1)
    given, kept = ((operator.apply(lead) / noise)[good] for operator in (before, after))
    loss = 1 - np.median((given * kept).sum(axis=0) / (given * given).sum(axis=0))
    passed = [
        np.linalg.norm((operator.apply(np.diag(noise[:, 0])) / noise)[good])
        for operator in (before, after)
    ]
    return float(passed[1] / passed[0]), float(loss)
