"""Causal filters that come closest to a zero-phase band-pass and its Hilbert transform.

For a signal of known spectrum the best such filter is Wiener's. It is designed on the steps from
each sample to the next, so that no offset or slope reaches it, and is constant over short bins of
them, so that its size does not grow with the sampling rate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len
from scipy.linalg import solve_toeplitz

from rtmeg.clean import iir
from rtmeg.errors import InputError
from rtmeg.types import Matrix, Vector

_ORDER = 3  # of the Butterworth band-pass that, run both ways, defines the true phase
_CYCLES = 3.0  # the window, in periods of the band's width or centre
_BINS_PER_CYCLE, _SEGMENT = 16, 4  # at the band's top; windows in a segment of the spectrum
_LOADING, _FAINTEST = 1e-6, 1e-3
_FLANK, _FLANK_BINS = 3.0, 5  # how far the background is measured to each side, as a ratio


class Design(NamedTuple):
    """Complex weights on a window's bins, with the mean square errors that they should make."""

    now: Vector
    ahead: Vector
    errors: Vector  # of the two
    background: float  # the power that `now` would give if there were no rhythm
    frequency: float  # of the rhythm, in Hz


class Wiener:
    """Filters for one band. `sections` are the cleaning's, which they undo; `ahead` is in samples.

    Spectra are those of the cleaned signal's steps, at `freqs`, in power per sample.
    """

    def __init__(self, band: Sequence[float], sfreq: float, sections: Matrix, ahead: float) -> None:
        low, high = self.band = band
        if high > 0.4 * sfreq:
            raise InputError(
                f"[phase] band reaches {high:g} Hz, but at {sfreq:g} samples a second it must end "
                f"below {0.4 * sfreq:g} Hz."
            )
        self.sfreq, self.centre = sfreq, (low + high) / 2
        self.bin = max(1, int(sfreq / (_BINS_PER_CYCLE * high)))
        self.taps = round(_CYCLES * sfreq / min(high - low, self.centre) / self.bin)
        self.window = self.taps * self.bin + 1
        self.segment = 2 * next_fast_len(_SEGMENT * self.window // 2, real=True)
        self.freqs = freqs = np.fft.rfftfreq(self.segment, 1 / sfreq)
        self.inside = (low <= freqs) & (freqs <= high)
        angles = 2 * np.pi * np.maximum(freqs, freqs[1] / 2) / sfreq
        cleaning = iir.response(sections, freqs, sfreq)
        self.cleaning = complex(iir.response(sections, np.array([self.centre]), sfreq)[0])
        self._gain = np.abs(cleaning * (1 - np.exp(-1j * angles))) ** 2
        self._flanks = self._flanks_of(np.abs(cleaning) ** 2 > _FAINTEST)
        if abs(self.cleaning) < 0.1 or len(self._flanks) < 2:
            raise InputError(
                f"The filter steps leave too little in and around [phase] band, {low:g} to "
                f"{high:g} Hz. Widen them: the phase estimate needs no band-pass before it."
            )
        warped, edges = np.tan(angles / 2), np.tan(np.pi * np.array(band) / sfreq)
        passed = 1 / (1 + ((warped - edges.prod() / warped) / np.ptp(edges)) ** (2 * _ORDER))
        undone = cleaning.conj() / (np.abs(cleaning) ** 2 + _FAINTEST**2)
        self._wanted = 2 * passed * undone / (1 - np.exp(-1j * angles))
        self._binning = (1 - np.exp(-1j * angles * self.bin)) / (1 - np.exp(-1j * angles))
        self._turn = np.exp(1j * angles * ahead)
        # The zero-phase filter itself, which needs `reach` samples to each side.
        self.reach = reach = 3 * self.window // 2
        lags = np.arange(reach, -reach, -1) - 1
        self._hindsight = np.fft.ifft(self._wanted, self.segment)[lags]
        self._hindsight -= self._hindsight.mean()

    def _flanks_of(self, heard: Vector) -> list[Vector]:
        low, high = self.band
        sides = (low / _FLANK, low), (high, min(high * _FLANK, 0.48 * self.sfreq))
        bins = []
        for side in sides:
            edges = np.geomspace(*side, _FLANK_BINS + 1)
            places = np.searchsorted(edges, self.freqs)
            bins += [np.flatnonzero(heard & (places == n + 1)) for n in range(_FLANK_BINS)]
        return [found for found in bins if len(found)]

    def prior(self) -> Vector:
        """A rhythm in the middle of the band, on 1/f noise, with either mains."""
        freqs, width = np.maximum(self.freqs, self.freqs[1]), self.band[1] - self.band[0]
        power = self.centre / freqs + 0.05 + 10 / (1 + (4 * (freqs - self.centre) / width) ** 4)
        for mains in (50, 60):
            power += 1e3 * (np.abs(freqs - mains) <= freqs[0]) * ~self.inside
        return power * self._gain

    def background(self, spectrum: Vector) -> Vector:
        """The power law through the band's flanks. Medians keep other rhythms out of it."""
        x = np.log([self.freqs[f].mean() for f in self._flanks])
        y = np.log([np.mean(spectrum[f] / self._gain[f]) for f in self._flanks])
        first, second = np.triu_indices(len(x), 1)
        slope = np.clip(np.median((y[first] - y[second]) / (x[first] - x[second])), -4, 1)
        line = np.median(y - slope * x) + slope * np.log(np.maximum(self.freqs, self.freqs[1]))
        return np.exp(line) * self._gain

    def design(self, spectrum: Vector) -> Design:
        n, lags = self.segment, self.bin * np.arange(self.taps)
        scale = spectrum[self.inside].mean()
        spectrum = spectrum / scale
        covariance = np.fft.irfft(spectrum * np.abs(self._binning) ** 2, n)[lags]
        covariance[0] *= 1 + _LOADING
        seen = spectrum * self._wanted * self._binning.conj()
        cross = np.fft.ifft([seen, seen * self._turn], n)[:, lags].T
        solved = solve_toeplitz(covariance, np.c_[cross.real, cross.imag, np.ones(self.taps)])
        weights, level = solved[:, :2] + 1j * solved[:, 2:4], solved[:, 4]
        weights -= np.outer(level / level.sum(), weights.sum(axis=0))  # deaf to a slope
        power = spectrum * np.abs(self._wanted) ** 2
        errors = power.sum() / n - (weights.conj() * cross).real.sum(axis=0)
        taps = np.zeros(n, complex)
        taps[lags] = weights[:, 0]
        heard = np.abs(np.fft.fft(taps)[: n // 2 + 1] * self._binning) ** 2
        background = float(self.background(spectrum) @ heard / n)
        return Design(
            weights[::-1, 0].copy(),
            weights[::-1, 1].copy(),
            scale * np.maximum(errors, 1e-4 * power.sum() / n),
            scale * background,
            float(power @ self.freqs / power.sum()),
        )

    def bins(self, window: Vector) -> Vector:
        """What the weights of a `Design` apply to, for the last `window` samples."""
        edges = window[-self.window :: self.bin]
        return edges[1:] - edges[:-1]

    def hindsight(self, around: Vector) -> complex:
        """The true analytic signal in the middle of `2 * reach + 1` samples."""
        return complex(self._hindsight @ np.diff(around))


def _mean_errors(ratios: Vector) -> Vector:
    """The mean absolute angle of `ratio` plus circular Gaussian noise of unit power."""
    from scipy.special import erfc

    angles = (np.arange(2000) + 0.5) * np.pi / 2000
    along, across = np.outer(ratios, np.cos(angles)), np.outer(ratios, np.sin(angles))
    density = np.exp(-(ratios[:, None] ** 2))
    density = density + np.sqrt(np.pi) * along * np.exp(-(across**2)) * erfc(-along)
    return density @ angles / density.sum(axis=1)


_RATIOS = np.r_[0, np.geomspace(0.05, 100, 80)]
_MEAN_ERRORS = _mean_errors(_RATIOS)


def expected_error(estimate: complex, mean_square_error: float) -> float:
    """How far, on average, the true phase lies from that of such an estimate, in radians."""
    return float(np.interp(abs(estimate) / mean_square_error**0.5, _RATIOS, _MEAN_ERRORS))
