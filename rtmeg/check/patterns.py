"""The spatial patterns that stand out of a stretch of data, band by band."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.signal import detrend

from rtmeg.types import Indices, Matrix, Vector

_FEWEST_BINS = 8
_BAND_RATIO = 1.3
_HIGHEST = 320.0  # Hz
_PER_BAND = 4
_LEAST_RATIO = 3.0  # of a pattern to its standard error, in a quarter of the channels or more
# The share of one component's pattern that may be mixed into another of the same band.
_MIXING = 0.3


@dataclass(frozen=True, eq=False)
class Patterns:
    """RMS `fields` and their standard `errors`, (channels, patterns), and the band of each."""

    fields: Matrix
    errors: Matrix
    bands: Indices

    def only(self, kept: Vector) -> "Patterns":
        """The patterns of a mask. The others, such as the brain's, add to their errors."""
        shared = self.bands[~kept, None] == self.bands[kept]
        mixed = _MIXING**2 * self.fields[:, ~kept] ** 2 @ shared
        errors = np.sqrt(self.errors[:, kept] ** 2 + mixed)
        return Patterns(self.fields[:, kept], errors, self.bands[kept])


def spectrum(data: Matrix) -> Matrix:
    """Complex (channels, bins), whose squares add up to the variance. Offsets and slopes are gone."""
    taper = np.hanning(data.shape[1])
    scale = np.sqrt(2 / (len(taper) * (taper**2).sum()))
    return scale * np.fft.rfft(detrend(data) * taper)


def find_patterns(spectra: Matrix, resolution: float, units: Vector) -> Patterns:
    """The principal components of each band that most channels share.

    `resolution` is in Hz per bin, and `units` make the kinds of channel comparable. Bands keep
    the sensors' slow drift and the brain's rhythms apart from the mains and other interference.
    """
    edges, top = [2], min(spectra.shape[1], round(_HIGHEST / resolution))
    while (edge := max(edges[-1] + _FEWEST_BINS, round(edges[-1] * _BAND_RATIO))) <= top:
        edges.append(edge)
    nothing = np.zeros((len(spectra), 0))
    fields, errors, bands = [nothing], [nothing], []
    for band, (low, high) in enumerate(pairwise(edges)):
        part = np.hstack([spectra[:, low:high].real, spectra[:, low:high].imag])
        size = np.linalg.norm(part, axis=1) / units
        # No channel, however loud, may make a component of its own.
        levelled = part / (units * np.maximum(size, np.median(size) or 1.0))[:, None]
        courses = np.linalg.svd(levelled, full_matrices=False)[2][: min(_PER_BAND, len(part) // 3)]
        field = part @ courses.T
        # Tapering makes neighbouring bins alike, which halves the degrees of freedom.
        freedom = (part.shape[1] - len(courses)) / 2
        error = np.linalg.norm(part - field @ courses, axis=1, keepdims=True) / np.sqrt(freedom)
        clear = np.quantile(np.abs(field) - _LEAST_RATIO * error, 0.75, axis=0) > 0
        error = np.hypot(error, _MIXING * np.linalg.norm(field[:, ~clear], axis=1, keepdims=True))
        fields.append(field[:, clear])
        errors.append(np.repeat(error, clear.sum(), axis=1))
        bands += [band] * clear.sum()
    return Patterns(np.hstack(fields), np.hstack(errors), np.array(bands, dtype=np.intp))
