"""Along which axes a dipole's moment is fitted in a real skull.

In a sphere a radial moment is silent. In a real head one axis is merely faint, and fitting it would
turn noise into moment. So, as in `mne.fit_dipole`, it counts only where it is clearly heard.
"""

from math import sqrt

import numpy as np

from rtmeg.kernels import kernel
from rtmeg.stream.products import multiply
from rtmeg.types import Matrix, Vector


@kernel
def cross(a: Vector, b: Vector, out: Vector) -> None:
    """Set `out` to the unit vector along `a × b`."""
    x, y, z = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
    scale = 1 / sqrt(x * x + y * y + z * z)
    out[0], out[1], out[2] = scale * x, scale * y, scale * z


@kernel
def whiten_six(fields: Matrix, weights: Matrix) -> Matrix:
    """`multiply` for six rows, which its tiles of five would take twice as long for."""
    out = np.empty((6, len(weights)))
    x0, x1, x2, x3, x4, x5 = fields[0], fields[1], fields[2], fields[3], fields[4], fields[5]
    for i in range(0, len(weights), 2):
        j = min(i + 1, len(weights) - 1)
        u, v = weights[i], weights[j]
        a0 = a1 = a2 = a3 = a4 = a5 = b0 = b1 = b2 = b3 = b4 = b5 = 0.0
        for c in range(len(u)):
            a0, a1, a2 = a0 + u[c] * x0[c], a1 + u[c] * x1[c], a2 + u[c] * x2[c]
            a3, a4, a5 = a3 + u[c] * x3[c], a4 + u[c] * x4[c], a5 + u[c] * x5[c]
            b0, b1, b2 = b0 + v[c] * x0[c], b1 + v[c] * x1[c], b2 + v[c] * x2[c]
            b3, b4, b5 = b3 + v[c] * x3[c], b4 + v[c] * x4[c], b5 + v[c] * x5[c]
        out[0, i], out[1, i], out[2, i], out[3, i], out[4, i], out[5, i] = a0, a1, a2, a3, a4, a5
        out[0, j], out[1, j], out[2, j], out[3, j], out[4, j], out[5, j] = b0, b1, b2, b3, b4, b5
    return out


@kernel
def _principal_axes(gram: Matrix) -> tuple[Vector, Matrix]:
    """Eigenvalues and eigenvectors (rows) of a 3 × 3 matrix, the largest first, by Jacobi's turns."""
    work, axes = gram.copy(), np.eye(3)
    for turn in range(15):
        i, j = (0, 1) if turn % 3 == 0 else (0, 2) if turn % 3 == 1 else (1, 2)
        # Of the two angles that part them, this puts the larger first.
        angle = np.arctan2(2 * work[i, j], work[i, i] - work[j, j]) / 2
        cos, sin = np.cos(angle), np.sin(angle)
        for rows in (work, axes):
            for k in range(3):
                a, b = rows[i, k], rows[j, k]
                rows[i, k], rows[j, k] = cos * a + sin * b, cos * b - sin * a
        for k in range(3):
            a, b = work[k, i], work[k, j]
            work[k, i], work[k, j] = cos * a + sin * b, cos * b - sin * a
    powers = np.empty(3)
    for k in range(3):
        powers[k] = work[k, k]
    return powers, axes


@kernel
def heard_columns(white: Matrix, pattern: Vector, heard: float, tangents: Matrix) -> Matrix:
    """From a whitened lead field and gradient, (6, rank), to the fit's five `columns`.

    It sets the two `tangents`. Where all three axes are `heard`, the first is the best moment for the
    `pattern` (if one is given), and the gradient loses what the axis left over would absorb.
    """
    lead, rank = white[:3], white.shape[1]
    powers, axes = _principal_axes(multiply(lead, lead))
    spare, size = np.zeros(rank), 0.0
    if len(pattern) and powers[2] > heard**2 * powers[0]:
        along = multiply(multiply(pattern.reshape(1, rank), lead), axes)[0]
        best, dual = np.zeros(3), np.zeros(3)
        for k in range(3):
            for i in range(3):
                best[i] += along[k] / powers[k] * axes[k, i]
        cross(axes[2], best, tangents[1])
        left = np.empty(3)
        cross(best, tangents[1], left)
        cross(tangents[1], left, tangents[0])
        # The moment whose field is orthogonal to those of both tangents.
        for k in range(3):
            share = (axes[k, 0] * left[0] + axes[k, 1] * left[1] + axes[k, 2] * left[2]) / powers[k]
            for i in range(3):
                dual[i] += share * axes[k, i]
        for c in range(rank):
            spare[c] = dual[0] * lead[0, c] + dual[1] * lead[1, c] + dual[2] * lead[2, c]
            size += spare[c] * spare[c]
    else:
        for i in range(3):
            tangents[0, i], tangents[1, i] = axes[0, i], axes[1, i]
    columns = np.empty((5, rank))
    for k in range(2):
        x, y, z = tangents[k, 0], tangents[k, 1], tangents[k, 2]
        for c in range(rank):
            columns[k, c] = x * lead[0, c] + y * lead[1, c] + z * lead[2, c]
    for k in range(3):
        absorbed = 0.0
        for c in range(rank):
            absorbed += white[3 + k, c] * spare[c]
        absorbed = absorbed / size if size else 0.0
        for c in range(rank):
            columns[2 + k, c] = white[3 + k, c] - absorbed * spare[c]
    return columns
