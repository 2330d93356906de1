"""RAP-MUSIC, on the covariance or on regions of the time–frequency plane, plain or made robust."""

from collections.abc import Sequence

import numpy as np

from rtmeg.analyses.imaging.methods.common import (
    Estimate,
    Method,
    Model,
    count_clear,
    gram,
    largest_ratio,
    orthonormal,
)
from rtmeg.analyses.imaging.methods.impulses import tame
from rtmeg.analyses.imaging.methods.wigner import Plane, analytic
from rtmeg.errors import InputError
from rtmeg.types import Json, Matrix, Vector

_MOST_SOURCES = 4  # where their number is found from the data
_SAME_SOURCE = 0.01  # m
_POOR_FIT = 0.93  # of the best subspace correlation
_LONGEST_PLANE = 4096


def rap_scan(bases: Matrix, covariance: Matrix, subspace: Matrix) -> Estimate:
    """One source for each column of `subspace`, each sought with the earlier ones projected out.

    The map is the best subspace correlation of any pass, and a source's value its RMS field.
    """
    n, k, rank = bases.shape
    flat, own = bases.reshape(-1, rank), np.broadcast_to(np.eye(k), (n, k, k))
    patterns, best = np.zeros((rank, 0)), np.zeros(n)
    found: list[Json] = []
    for _ in range(subspace.shape[1]):
        explained = np.linalg.qr(patterns)[0]
        left = subspace - explained @ (explained.T @ subspace)
        seen = (
            (flat @ np.hstack([explained, left]).astype(flat.dtype)).reshape(n, k, -1).astype(float)
        )
        # The margin keeps a source that is all but projected out from winning on rounding.
        below = (1 + 1e-4) * own - gram(seen[:, :, : len(found)])
        squared, mix = largest_ratio(gram(seen[:, :, len(found) :]), below)
        index, fit = int(squared.argmax()), np.sqrt(np.clip(squared, 0, 1))
        pattern = mix[index] @ bases[index]
        patterns = np.column_stack([patterns, pattern / max(np.linalg.norm(pattern), 1e-300)])
        found.append({"index": index, "value": 0.0, "fit": float(fit[index])})
        best = np.maximum(best, fit)
    unmix = np.linalg.pinv(patterns)
    for source, power in zip(found, np.diag(unmix @ covariance @ unmix.T), strict=True):
        source["value"] = float(np.sqrt(max(power, 0.0)))
    return Estimate(best, found)


class RapMusic(Method):
    """With no `count`, eigenvalues clear of the noise count the sources, and poor fits are dropped."""

    def __init__(self, count: int | None, p: float | None) -> None:
        self.count, self.p = count, p

    def prepare(self, model: Model) -> None:
        if self.count and self.count >= model.lead.shape[2]:
            raise InputError(
                f"[imaging] sources must be below the data's rank, {model.lead.shape[2]}."
            )
        self._signatures = model.signatures
        self._bases, self._positions = (
            orthonormal(model.lead)[0].astype(np.float32),
            model.space.positions,
        )
        if self.p is not None:
            # Adaptive cleaning turns an impulse into lasting interference on its sensor. As
            # candidates of their own, sensors keep that from being taken for a source.
            sensors = np.zeros((len(model.good), *self._bases.shape[1:]), np.float32)
            sensors[:, :1] = orthonormal(model.signatures.T[:, None])[0]
            self._bases = np.concatenate([self._bases, sensors])

    def __call__(self, data: Matrix, sample: int = 0) -> Estimate:
        data = data if self.p is None else tame(data, self.p, self._signatures)
        covariance = data @ data.T / data.shape[1]
        power, directions = np.linalg.eigh(covariance)
        count = self.count or min(count_clear(power, data.shape[1]), _MOST_SOURCES)
        return self._ranked([rap_scan(self._bases, covariance, directions[:, -count:])])

    def _ranked(self, scans: list[Estimate]) -> Estimate:
        n = len(self._positions)
        found = [source for scan in scans for source in scan.sources if source["index"] < n]
        found.sort(key=lambda source: -source["value"])
        unique: list[Json] = []
        least = _POOR_FIT * max((source["fit"] for source in found), default=0.0)
        for source in sorted(found, key=lambda s: s["fit"] < least):
            # Several regions may show the same source.
            places = self._positions[[other["index"] for other in unique]]
            near = np.linalg.norm(places - self._positions[source["index"]], axis=1) < _SAME_SOURCE
            if (self.count or source["fit"] >= least) and not (len(scans) > 1 and near.any()):
                unique.append(source)
        chosen = sorted(unique[: self.count or _MOST_SOURCES], key=lambda s: -s["value"])
        maps: list[Vector] = [scan.map for scan in scans] or [np.zeros(len(self._bases))]
        return Estimate(np.max(maps, axis=0)[:n], chosen)


class TfMusic(RapMusic):
    """`regions` are (start, stop, low, high) in seconds of the window and Hz; else they are found."""

    def __init__(
        self, count: int | None, p: float | None, window: int, regions: Sequence[Sequence[float]]
    ) -> None:
        if not 16 <= window <= _LONGEST_PLANE:
            raise InputError(
                f"The time–frequency methods take windows of 16 to {_LONGEST_PLANE} samples, "
                f"not {window}. Change [imaging] window."
            )
        super().__init__(count, p)
        self.regions, self._plane = regions, Plane(window)

    def prepare(self, model: Model) -> None:
        super().prepare(model)
        sfreq, length = model.sfreq, self._plane.n / model.sfreq
        for start, stop, low, high in self.regions:
            if not (0 <= start < stop <= length + 1e-9 and 0 <= low < high <= sfreq / 2):
                raise InputError(
                    f"[imaging] regions are [start, stop, low, high] within the window's {length:g} s "
                    f"and {sfreq / 2:g} Hz, unlike {[start, stop, low, high]}."
                )
        self._boxes = [
            self._plane.box(start * sfreq, stop * sfreq, low / sfreq, high / sfreq)
            for start, stop, low, high in self.regions
        ]

    def __call__(self, data: Matrix, sample: int = 0) -> Estimate:
        data = data if self.p is None else tame(data, self.p, self._signatures)
        data = np.pad(data, ((0, 0), (self._plane.n - data.shape[1], 0)))  # cut short by a gap
        signal, scans = analytic(data), []
        for region in self._boxes or self._plane.regions(signal, self.count or _MOST_SOURCES):
            covariance = self._plane.covariance(signal, region)
            power, directions = np.linalg.eigh(covariance)
            count = min(int((power > 0.2 * power[-1]).sum()), self.count or 2) or 1
            scans.append(rap_scan(self._bases, covariance, directions[:, -count:]))
        return self._ranked(scans)
