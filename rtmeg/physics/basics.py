"""What field models share that needs no compiled code."""

import numpy as np

from rtmeg.types import Matrix

MU0_4PI = 1e-7


def tangents(points: Matrix) -> Matrix:
    """Two unit vectors across each point's radius, (points, 2, 3)."""
    radial = points / np.linalg.norm(points, axis=1, keepdims=True)
    first = np.cross(radial, np.eye(3)[np.abs(radial).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.stack([first, np.cross(radial, first)], axis=1)
