"""Minimum norm, dSPM and sLORETA, scaled as in MNE-Python, and rules that choose their λ."""

import numpy as np

from rtmeg.analyses.imaging.methods.common import Estimate, Method, Model, gram, peaks, signal_part
from rtmeg.types import Matrix, Vector

RULES = ("lcurve", "discrepancy", "gcv")
_CANDIDATES = np.logspace(-6, 4, 201)
_DEPTH_LIMIT = 10.0


def depth_weights(model: Model, exponent: float) -> Vector:
    """Prior variances that offset weak fields, judged on one kind of sensor and limited."""
    kind = next(kind for kind in ("grad", "mag", "eeg") if kind in model.kinds[model.good])
    raw = model.space.lead[model.good[model.kinds[model.good] == kind]].transpose(1, 2, 0)
    power = np.linalg.eigvalsh(gram(raw))[:, -1]
    weights = 1 / np.maximum(power, power[power > 0].min())
    beyond = weights[weights > _DEPTH_LIMIT**2 * weights.min()]
    return np.minimum(weights / (beyond.min() if len(beyond) else weights.max()), 1.0) ** exponent


def choose_lambda(rule: str, strengths: Vector, power: Vector) -> float:
    """λ for data with mean `power` along the lead field's singular vectors, at unit noise.

    `strengths` are the squared singular values.
    """
    lost = _CANDIDATES[:, None] / (strengths + _CANDIDATES[:, None])
    misfit = lost**2 @ power
    if rule == "discrepancy":
        return float(_CANDIDATES[np.abs(np.log(misfit / len(power))).argmin()])
    if rule == "gcv":
        return float(_CANDIDATES[(misfit / lost.sum(axis=1) ** 2).argmin()])
    size = (strengths / (strengths + _CANDIDATES[:, None]) ** 2) @ power
    dx, dy = np.gradient(np.log(misfit)), np.gradient(np.log(size))
    curvature = (dx * np.gradient(dy) - dy * np.gradient(dx)) / (dx * dx + dy * dy) ** 1.5
    return float(_CANDIDATES[2 + curvature[2:-2].argmax()])


class MinimumNorm(Method):
    """The map is each source's RMS over the window: in Am for "mne", else in units of noise.

    With `denoise`, the window's noise components are left out, whose uneven image hides weak sources.
    """

    def __init__(
        self, kind: str, regularization: float | str, depth: float, denoise: bool, count: int
    ) -> None:
        self.denoise = denoise
        self.kind, self.regularization, self.depth, self.count = kind, regularization, depth, count
        self._good = np.zeros(0)

    def prepare(self, model: Model) -> None:
        self._space, (n, k, rank) = model.space, model.lead.shape
        if not np.array_equal(self._good, model.good):
            self._good, self._prior = model.good, np.sqrt(depth_weights(model, self.depth))
        lead = (model.lead * self._prior[:, None, None]).reshape(-1, rank)
        strengths, self._fields = np.linalg.eigh(lead.T @ lead)
        scale = rank / strengths.sum()
        self._strengths = np.maximum(scale * strengths, 0.0)
        # Single precision halves the one large product, and each source keeps its own scale.
        self._leads = (lead @ (self._fields * np.sqrt(scale))).astype(np.float32)
        by_source = self._leads.reshape(n, k, rank)
        self._squares = np.einsum("nkr,nkr->nr", by_source, by_source)
        self._gain, self._lambda = self._prior * np.sqrt(scale), 0.0

    def __call__(self, data: Matrix, sample: int = 0) -> Estimate:
        rank, n = data.shape
        chosen = self.regularization
        if isinstance(chosen, str):
            power = ((self._fields.T @ data) ** 2).mean(axis=1)
            chosen = choose_lambda(chosen, self._strengths, power)
        if self.denoise:
            data = signal_part(data)
        elif n > rank:  # fewer columns with the same products
            data = np.transpose(np.linalg.qr(data.T, mode="r"))
        along = self._fields.T @ data / np.sqrt(n)
        inverse = 1 / (self._strengths + chosen)
        if self.kind != "mne" and chosen != self._lambda:
            spread = inverse**2 if self.kind == "dspm" else inverse / chosen
            self._gain = 1 / np.sqrt(np.maximum(self._squares @ spread.astype(np.float32), 1e-30))
            self._lambda = chosen
        currents = self._leads @ (inverse[:, None] * along).astype(np.float32)
        currents = currents.reshape(len(self._space), -1)
        values = self._gain * np.sqrt(np.einsum("nt,nt->n", currents, currents))
        found = peaks(self._space, values, self.count)
        return Estimate(values, [source | {"lambda": chosen} for source in found])
