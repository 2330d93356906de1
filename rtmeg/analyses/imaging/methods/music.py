"""RAP-MUSIC, on the covariance or on regions of the time–frequency plane, plain or made robust."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh

from rtmeg.analyses.imaging.methods.common import (
    Estimate,
    Method,
    Model,
    count_clear,
    orthonormal,
)
from rtmeg.analyses.imaging.methods.impulses import tame
from rtmeg.analyses.imaging.methods.ratios import largest_ratio, row_products
from rtmeg.analyses.imaging.methods.wigner import Plane, analytic
from rtmeg.errors import InputError
from rtmeg.types import Json, Matrix, Vector

_MOST_SOURCES = 4  # where their number is found from the data
_SAME_SOURCE = 0.01  # m
_POOR_FIT = 0.93  # of the best subspace correlation
_LONGEST_PLANE = 4096


def rap_scans(bases: Matrix, covariances: list[Matrix], subspaces: list[Matrix]) -> list[Estimate]:
    """A scan of each subspace. They share each pass over `bases`, which is bound by memory."""
    scans = [_Scan(bases, subspace) for subspace in subspaces]
    n, k, rank = bases.shape
    while waiting := [scan for scan in scans if len(scan.found) < scan.subspace.shape[1]]:
        columns = [scan.wanted() for scan in waiting]
        overlaps = bases.reshape(-1, rank) @ np.hstack(columns).astype(bases.dtype)
        ends = np.cumsum([part.shape[1] for part in columns])
        for scan, part, end in zip(waiting, columns, ends, strict=True):
            own = overlaps[:, end - part.shape[1] : end].astype(float, order="C")
            scan.find_next(part, own.reshape(n, k, -1))
    return [scan.estimate(covariance) for scan, covariance in zip(scans, covariances, strict=True)]


class _Scan:
    """One source for each column of `subspace`, each sought with the earlier ones projected out."""

    def __init__(self, bases: Matrix, subspace: Matrix) -> None:
        n, k, rank = bases.shape
        self._bases, self.subspace = bases, subspace
        # The margin keeps a source that is all but projected out from winning on rounding.
        self._below = np.tile((1 + 1e-4) * np.eye(k), (n, 1, 1))
        self._patterns, self._best = np.zeros((rank, 0)), np.zeros(n)
        self.found: list[Json] = []

    def wanted(self) -> Matrix:
        """The columns whose overlaps with the bases it takes to find the next source."""
        return np.linalg.qr(self._patterns)[0][:, -1:] if self.found else self.subspace

    def find_next(self, columns: Matrix, overlaps: Matrix) -> None:
        if self.found:
            self._seen -= (overlaps.reshape(-1, 1) @ (columns.T @ self.subspace)).reshape(
                self._seen.shape
            )
            self._below -= row_products(overlaps)
        else:
            self._seen: Matrix = overlaps
        squared, mix = largest_ratio(row_products(self._seen), self._below)
        index, fit = int(squared.argmax()), np.sqrt(np.clip(squared, 0, 1))
        pattern = mix[index] @ self._bases[index]
        pattern /= max(np.linalg.norm(pattern), 1e-300)
        self._patterns = np.column_stack([self._patterns, pattern])
        self.found.append({"index": index, "value": 0.0, "fit": float(fit[index])})
        self._best = np.maximum(self._best, fit)

    def estimate(self, covariance: Matrix) -> Estimate:
        """The map is the best subspace correlation of any pass, and a source's value its RMS field."""
        unmix = np.linalg.pinv(self._patterns)
        for source, power in zip(self.found, np.diag(unmix @ covariance @ unmix.T), strict=True):
            source["value"] = float(np.sqrt(max(power, 0.0)))
        return Estimate(self._best, self.found)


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
        bases, self._positions = orthonormal(model.lead)[0], model.space.positions
        heard = max(1, int(bases.any(axis=(0, 2)).sum()))  # in a sphere, no third pattern is
        self._bases = bases[:, :heard].astype(np.float32, order="C")
        products = row_products(np.ones((1, heard, 1)))
        largest_ratio(products, products)  # compiles the kernels before the first sample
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
        return self._ranked(rap_scans(self._bases, [covariance], [directions[:, -count:]]))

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
        signal, rank = analytic(data), len(data)
        regions = self._boxes or self._plane.regions(signal, self.count or _MOST_SOURCES)
        covariances, subspaces = self._plane.covariances(signal, regions), []
        wanted = max(rank - (self.count or 2), 0), rank - 1
        for covariance in covariances:
            if not np.isfinite(covariance).all():
                raise np.linalg.LinAlgError("The distribution overflows.")
            power, directions = eigh(covariance, subset_by_index=wanted, check_finite=False)
            count = int((power > 0.2 * power[-1]).sum()) or 1
            subspaces.append(directions[:, -count:])
        return self._ranked(rap_scans(self._bases, covariances, subspaces))
