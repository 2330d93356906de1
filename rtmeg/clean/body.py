"""Learns the field patterns of the heart and the eyes, and the weights that take them out.

Nothing here knows of the stream's schedule: `Learner.study` takes the next stretch of samples.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rtmeg.clean import iir
from rtmeg.clean.anatomy import Anatomy, resolves_body, source_bases
from rtmeg.clean.patterns import Average, Noise
from rtmeg.clean.pulses import SHAPES, trains
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Factor, Operator, projection_factor
from rtmeg.types import Indices, Matrix

LEADS = {"heart": "ecg", "blink": "eog"}
HISTORY, _SHORTEST = 30.0, 4.0  # seconds
_RATE, _BAND = 110.0, 40.0  # Hz: the history's least sampling rate, and its bandwidth
_DRIFT = 0.5  # Hz. The steeper high-pass of the other steps would take most of a blink.
_EYE_DIMENSIONS = 6
_MOST_BLINKS = 30
_FEWEST_ELECTRODES = 8
_FIRM_LOADING = 100.0  # for weights, which must suit samples that the covariance has not seen


@dataclass(frozen=True, eq=False)
class Finding:
    """Patterns (all channels, k) of one kind, from `count` pulses that `lead` or the MEG showed."""

    patterns: Matrix
    count: int
    lead: str | None
    per_minute: float


class Learner:
    """Keeps a drift-free history of the stream, and what has been found in it."""

    def __init__(self, array: SensorArray, kinds: Sequence[str]) -> None:
        self.array, self.kinds = array, kinds
        self.findings: dict[str, Finding] = {}
        self._stride = max(1, int(array.sfreq // _RATE))
        self._rate = array.sfreq / self._stride
        self._used = array.of_kind("mag", "grad", "eeg", *LEADS.values())
        self._scale = np.where(array.nominal_noise > 0, array.nominal_noise, 1.0)[:, None]
        self._drift = iir.StreamingFilter(iir.butterworth(2, _DRIFT, array.sfreq, True))
        edge = min(_BAND, 0.4 * array.sfreq)
        self._slow, self._fast = (
            iir.StreamingFilter(iir.butterworth(4, edge, array.sfreq, high))
            for high in (False, True)
        )
        self._anatomy = Anatomy.of(array) if resolves_body(array) else None
        self._fields: Anatomy | None = None
        self._bads: set[str] = set()
        self._covariance: Matrix | None = None
        self._forget()

    def _forget(self) -> None:
        n = len(self.array)
        self._history, self._hiss = np.zeros((n, 0)), np.zeros((n, n))
        self._seen = self._skip = 0
        self._blinks: list[tuple[int, Matrix]] = []

    def follow(self, upstream: Operator) -> None:
        """Take in new bad channels. The past of a channel that returns cannot be learnt from."""
        array, bads = self.array, set(upstream.bads)
        if self._bads - bads:
            self._forget()
        self._bads, self._upstream, self._fields = bads, upstream, None
        self._meg = array.picks("mag", "grad", located=bool(self._anatomy), bads=bads)
        self._eeg = array.picks("eeg", bads=bads)

    def study(self, runs: Sequence[Sequence[Matrix]]) -> Factor | None:
        """Learn from more blocks and return the factor that follows. A break parts two runs."""
        for number, run in enumerate(runs):
            if number:
                for stage in (self._drift, self._slow, self._fast):
                    stage.restart()
            if run:
                self._remember(np.hstack(run))
        if self._history.shape[1] >= _SHORTEST * self._rate:
            self._search()
        return self.factor()

    def _remember(self, data: Matrix) -> None:
        data = self._drift(data[self._used] / self._scale[self._used])
        kept = slice(self._skip, None, self._stride)
        slow, fast = np.zeros((2, len(self.array), data[:, kept].shape[1]))
        slow[self._used], fast[self._used] = self._slow(data)[:, kept], self._fast(data)[:, kept]
        self._skip = (self._skip - data.shape[1]) % self._stride
        self._seen += slow.shape[1]
        self._history = np.hstack([self._history, slow])[:, -round(HISTORY * self._rate) :]
        # The weights must be blind to the mains and all else above the history's band, too.
        held = max(self._history.shape[1], 1)
        self._hiss += (fast @ fast.T - slow.shape[1] * self._hiss) / held

    def _search(self) -> None:
        history = self._history
        if self._anatomy and not self._fields:
            seen = self._anatomy.through(self._upstream)
            self._fields = Anatomy(*(p / self._scale[:, None] for p in vars(seen).values()))
        scatter, between = history @ history.T, np.ones(history.shape[1], dtype=bool)
        for kind in self.kinds:
            for lead, peaks in self._trains(kind, scatter):
                if self._examine(kind, lead, peaks, scatter):
                    between[self._spans(kind, peaks)] = False
                    break
        self._covariance = self._background(scatter, np.flatnonzero(~between))

    def _background(self, scatter: Matrix, without: Indices) -> Matrix:
        """The covariance of the history without some samples, given the scatter of all."""
        pulses = self._history[:, without]
        count = max(self._history.shape[1] - len(without), 1)
        return (scatter - pulses @ pulses.T) / count + self._hiss

    def _trains(self, kind: str, scatter: Matrix) -> Iterator[tuple[str | None, Indices]]:
        """Candidates from each lead, and then from the MEG if its positions can vouch for them."""
        for row in self.array.picks(LEADS[kind], bads=self._bads):
            for peaks in trains(self._history[[row]], self._rate, SHAPES[kind]):
                yield self.array.names[row], peaks
        if self._fields and scatter[self._meg, self._meg].any():
            data = self._history[self._meg]
            if kind == "blink":  # too few to stand out among all directions, so look at the eyes
                whitener = Noise(scatter, self._meg, loading=_FIRM_LOADING).whitener
                eyes = source_bases(self._fields.blink[self._meg], whitener)
                eyes = eyes.reshape(-1, len(whitener))
                data = (
                    np.linalg.svd(eyes, full_matrices=False)[2][:_EYE_DIMENSIONS] @ whitener @ data
                )
            for peaks in trains(data, self._rate, SHAPES[kind]):
                yield None, peaks

    def _spans(self, kind: str, peaks: Indices) -> Indices:
        before, after = (round(seconds * self._rate) for seconds in SHAPES[kind].span)
        return peaks[:, None] + np.arange(-before, after)

    def _examine(self, kind: str, lead: str | None, peaks: Indices, scatter: Matrix) -> bool:
        """Whether the pulses at `peaks` are of this kind. If so, their patterns are kept."""
        spans = self._spans(kind, peaks)
        pulses = self._history[:, spans].transpose(1, 0, 2)
        covariance = self._background(scatter, np.unique(spans))
        noises = []
        if covariance[self._meg, self._meg].any():
            noises.append(Noise(covariance, self._meg, self._fields))
            if not noises[0].is_from(kind, Average(pulses, noises[0]).directions[0], bool(lead)):
                return False
        if kind == "blink":
            pulses = self._with_earlier(pulses, peaks)
            # EEG has no say in what a pulse is, and shows too little of the heart to learn that.
            if len(self._eeg) >= _FEWEST_ELECTRODES and covariance[self._eeg, self._eeg].any():
                noises.append(Noise(covariance, self._eeg))
        if len(pulses) < SHAPES[kind].fewest:
            return False
        patterns = [p for noise in noises for p in Average(pulses, noise).patterns(kind)]
        if patterns:
            period = np.median(np.diff(peaks)) / self._rate if len(peaks) > 1 else np.inf
            self.findings[kind] = Finding(np.array(patterns).T, len(pulses), lead, 60 / period)
        return bool(patterns)

    def _with_earlier(self, pulses: Matrix, peaks: Indices) -> Matrix:
        """These blinks and those found before. They are rare, so they outlast the history."""
        times = self._seen - self._history.shape[1] + peaks
        others = [b for b in self._blinks if np.abs(times - b[0]).min() > pulses.shape[2]]
        both = sorted([*others, *zip(times.tolist(), pulses, strict=True)], key=lambda b: b[0])
        self._blinks = both[-_MOST_BLINKS:]
        return np.array([pulse for _, pulse in self._blinks])

    def factor(self) -> Factor | None:
        """The projection along the patterns found that changes the rest of the signal least."""
        if not self.findings or self._covariance is None:
            return None
        patterns = np.hstack([finding.patterns for finding in self.findings.values()])
        weights = np.zeros(patterns.T.shape)
        for rows in (self._meg, self._eeg):
            # A channel that was bad during learning is not in the patterns.
            own = np.flatnonzero(patterns[rows].any(axis=0))
            rows = rows[patterns[rows].any(axis=1)]
            if len(rows) > len(own) > 0:
                whitener = Noise(self._covariance, rows, loading=_FIRM_LOADING).whitener
                blind = whitener @ self._removed_later(rows)
                whitener = whitener - blind @ (np.linalg.pinv(blind, rcond=1e-6) @ whitener)
                white = whitener @ patterns[np.ix_(rows, own)]
                weights[np.ix_(own, rows)] = np.linalg.pinv(white, rcond=1e-6) @ whitener
        rows = np.flatnonzero(weights.any(axis=0))
        if not len(rows):
            return None
        scale = self._scale[rows]
        return Factor(rows, rows, -patterns[rows] * scale, weights[:, rows] / scale.T, keep=True)

    def _removed_later(self, rows: Indices) -> Matrix:
        """Patterns (rows, k) that inverses project out, so weights must not turn them into others."""
        if self.array.kinds[rows[0]] == "eeg":
            return np.ones((len(rows), 1))  # the reference
        waiting = [projector for projector in self.array.projectors if not projector.active]
        patterns = np.zeros((len(self.array), 0))
        if projection := projection_factor(self.array, waiting, self._bads):
            patterns = np.zeros((len(self.array), len(projection.right)))
            patterns[projection.rows] = projection.left
        return (patterns / self._scale)[rows]
