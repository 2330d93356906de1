"""The MVAR analysis: synchronization s and short-window spectra, on channels or components."""

from collections.abc import Sequence
from math import ceil, nan
from typing import Literal

import numpy as np

from rtmeg.analyses.mvar import shift
from rtmeg.analyses.mvar.estimate import SlidingMvar, fewest_samples
from rtmeg.analyses.mvar.model import MvarModel
from rtmeg.errors import InputError, listing
from rtmeg.limits import check_memory
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.stream.analysis import WindowedAnalysis
from rtmeg.stream.block import Block, Event, Flag, Result
from rtmeg.types import Indices, Matrix

_N_FREQS = 64
_MOST_POLES = 96  # checked unasked; beyond, the check costs several times the fit
_MEASURES = ["coherence", "pdc", "dtf"]


class Mvar(WindowedAnalysis):
    """Fits an MVAR model to each window of named `channels`, or of principal `components`.

    Components are taken from the first clean window and then held fixed. `window`, `hop` and
    `spectra_hop` are in seconds; the last is 0 for no spectra. `decimate` keeps every n-th sample.
    An `order` of "aic" or "bic" is chosen likewise, up to `max_order`. With the spectra come
    coherence, PDC and DTF, averaged over `band`. `model` is the latest model. Results are flagged as
    shifted while a change of bad channels makes the signals differ from those first modelled.
    """

    def __init__(
        self,
        array: SensorArray,
        channels: Sequence[str] | None = None,
        components: int | None = None,
        order: int | Literal["aic", "bic"] = 6,
        window: float = 1.0,
        hop: float = 0.1,
        decimate: int = 1,
        spectra_hop: float = 0.5,
        operator: Operator | None = None,
        max_order: int = 12,
        band: Sequence[float] | None = None,
        stability: bool | None = None,
    ) -> None:
        operator = operator or Operator.as_recorded(array)
        picks = array.find(channels, "[mvar] channels") if channels else array.modelled
        if not len(picks):
            raise InputError("There are no signals to make components of. Set [mvar] channels.")
        rank = _rank(array, picks, operator, bool(channels))
        self.components = components if channels or components else min(12, rank)
        self.names = array.named(picks)
        if self.components:
            self.names = [f"PC{k + 1}" for k in range(self.components)]
        if len(self.names) > rank:
            raise InputError(
                f"The MVAR asks for {len(self.names)} signals, but only {rank} are independent "
                f"after cleaning. Choose fewer channels, or components = {min(12, rank)}."
            )
        hop_samples = decimate * array.samples(hop / decimate)
        super().__init__(array, array.samples(window), hop_samples, picks, operator)
        self.criterion = order if isinstance(order, str) else None
        self.order = max_order if isinstance(order, str) else order
        self.decimate, self.rate, self.stability = decimate, array.sfreq / decimate, stability
        self._check_size(bool(spectra_hop))
        self.model: MvarModel | None = None
        self._sliding = SlidingMvar(self.order, hop_samples // decimate)
        self._spectra_every = (
            max(1, round(spectra_hop * array.sfreq / self.hop)) if spectra_hop else 0
        )
        self._freqs = np.linspace(0, min(self.rate / 2, array.lowpass or np.inf), _N_FREQS + 1)[1:]
        if band and not 0 < band[0] < band[1] < self.rate / 2:
            raise InputError(
                f"[mvar] band must rise to below the Nyquist frequency, {self.rate / 2:g} Hz."
            )
        self._band = np.linspace(band[0], band[1], 9) if band else self._freqs[::4]
        self._sliding.prepare(len(self.names), ceil(self.window / decimate))
        self._bads: tuple[str, ...] | None = None
        self._changed: list[str] = []
        self._shifted_until = 0

    def _check_size(self, spectra: bool) -> None:
        array, d = self.array, len(self.names)
        model, fewer = f"MVAR of {d} signals at order {self.order}", "Use fewer, or components."
        check_memory(8 * (d * (self.order + 1)) ** 2, f"An {model}", f"{fewer} Or lower the order.")
        check_memory(
            16 * (self.window // self.hop) * (self.order + 1) * (d + 1) * d,
            f"The sums for each hop of an {model}",
            "Lengthen the hop, or shorten the window.",
        )
        check_memory(16 * _N_FREQS * d * d * spectra, f"The spectra of an {model}", fewer)
        # At the bare minimum the determinant is all but zero; ask for half as many again.
        needed = ceil(1.5 * fewest_samples(d, self.order)) * self.decimate
        if self.window < needed:
            raise InputError(
                f"An MVAR of {d} signals at order {self.order} needs a window of "
                f"{needed / array.sfreq:.3g} s, not {self.window / array.sfreq:.3g} s. "
                "Lengthen the window, or lower the order or the number of channels."
            )
        if self.decimate > 1 and (array.lowpass or np.inf) > self.rate / 2:
            raise InputError(
                f"[mvar] decimate = {self.decimate} would alias everything above "
                f"{self.rate / 2:g} Hz. Add a filter step with a lowpass below that."
            )

    def describe(self) -> str:
        what = "components" if self.components else "channels"
        return (
            f"mvar: {len(self.names)} {what}, order {self.criterion or self.order}, "
            f"{self.window / self.array.sfreq:.3g} s windows at {self.rate:g} Hz"
        )

    def restart(self) -> None:
        self._sliding.restart()

    def restore(self, checkpoint: dict[str, Matrix]) -> None:
        self.checkpoint, self._bads = checkpoint, None

    def observe(self, block: Block) -> list[Result]:
        warnings = self._follow_bads(block.start) if self.operator.bads != self._bads else []
        if self._changed:
            self._shifted_until = block.stop + self.window - 1
        return warnings

    def _follow_bads(self, sample: int) -> list[Result]:
        """Take note of new bad channels, and warn if they make the signals differ from the first."""
        self._bads = self.operator.bads
        self._good = np.array([n not in self._bads for n in self.array.named(self.picks)])
        self.restart()
        if "makeup" not in self.checkpoint or sample <= self.checkpoint["since"]:
            self._changed = []
            return []
        self._changed = shift.causes(self.checkpoint, self.array, self.operator, self._weights())
        warned = self.checkpoint.get("warned", False)
        self.checkpoint = self.checkpoint | {"warned": np.array(float(bool(self._changed)))}
        if warned or not self._changed:
            return []
        message = (
            f"The MVAR's signals changed when {listing(self._changed)} went out of or came into "
            'use, which shifts the synchrony s. Do not compare values flagged "level shifted" with '
            "the others. To get one level, process the run again with the same bad channels "
            "throughout."
        )
        return [Result.of_event(Event(sample, "warning", message, source="mvar"))]

    def _weights(self) -> Matrix:
        """The modelled signals as weights on all cleaned channels, whether bad now or not."""
        weights = np.zeros((len(self.names), len(self.array)))
        weights[:, self.picks] = self.checkpoint.get("mixing", np.eye(len(self.names)))
        return weights

    def analyse(self, window: Matrix, sample: int, flags: int) -> list[Result]:
        flags |= Flag.SHIFTED.value * (sample < self._shifted_until)
        signals = window[:, (window.shape[1] - 1) % self.decimate :: self.decimate]
        if self.components:
            signals = self._mixing(signals, self.components, flags) @ signals
        elif not self._good.all():
            flags |= Flag.ARTEFACT.value
        self.model = model = self._fit(signals, sample, flags)
        if model is None:
            values = dict.fromkeys(("s", "s_norm", "order", "stable"), nan)
            return [Result("synchrony", sample, values, flags | Flag.FAILED.value)]
        if not flags and "makeup" not in self.checkpoint:
            first = shift.reference(self.array, self.operator, self._weights())
            self.checkpoint = self.checkpoint | first | {"since": np.array(float(sample))}
        values = {"s": model.s, "s_norm": model.s_norm, "order": model.order}
        small = model.order * model.n_signals <= _MOST_POLES
        checked = small if self.stability is None else self.stability
        values["stable"] = int(model.stable) if checked else nan
        results = [Result("synchrony", sample, values, flags)]
        if (
            self._spectra_every
            and (sample + 1 - self.window) // self.hop % self._spectra_every == 0
        ):
            header = {"freqs": self._freqs.tolist(), "names": self.names}
            results.append(
                Result("spectra", sample, header, flags, model.spectra(self._freqs, self.rate))
            )
            measures = [
                getattr(model, name)(self._band, self.rate).mean(axis=0) for name in _MEASURES
            ]
            header = {
                "band": self._band[[0, -1]].tolist(),
                "names": self.names,
                "measures": _MEASURES,
            }
            results.append(Result("connectivity", sample, header, flags, np.array(measures)))
        return results

    def _fit(self, signals: Matrix, sample: int, flags: int) -> MvarModel | None:
        if self.criterion:
            order = int(self.checkpoint.get("order", 0))
            if not order:
                fullest = SlidingMvar(self.order, signals.shape[1]).fit(signals, 0)
                if fullest is None:
                    return None
                order = 1 + int(fullest.criteria(self.criterion).argmin())
                if not flags:
                    self.checkpoint = self.checkpoint | {"order": np.array(order)}
            if order != self._sliding.order:
                self._sliding = SlidingMvar(order, self._sliding.hop)
        return self._sliding.fit(signals, sample // self.decimate)

    def _mixing(self, signals: Matrix, count: int, flags: int) -> Matrix:
        """Unit combinations of good channels, in the unit of the kind with the smallest numbers."""
        if "mixing" in self.checkpoint:
            return self.checkpoint["mixing"] * self._good
        noise = self.array.nominal_noise[self.picks]
        scale = self._good * noise.min() / noise
        with np.errstate(all="ignore"):
            found = _principal(signals * scale[:, None], count)
        mixing = (np.eye(len(scale))[::-1][:count] if found is None else found) * scale
        self.restart()
        if found is not None and not flags:
            self.checkpoint = self.checkpoint | {"mixing": mixing}
        return mixing


def _principal(signals: Matrix, count: int) -> Matrix | None:
    """The strongest directions as rows, or None if the signals are constant or not finite."""
    centred = signals - signals.mean(axis=1, keepdims=True)
    # The cost is cubic in the size of the products, so they are taken along the longer side.
    tall = count < signals.shape[1] < len(signals)
    products = centred.T @ centred if tall else centred @ centred.T
    if not (np.isfinite(products).all() and products.any()):
        return None
    leading = np.linalg.eigh(products)[1][:, ::-1][:, :count]
    return (np.linalg.qr(centred @ leading)[0] if tall else leading).T


def _rank(array: SensorArray, picks: Indices, operator: Operator, chosen: bool) -> int:
    bad = [name for name in array.named(picks) if name in operator.bads]
    if bad and chosen and len(bad) == len(picks):
        raise InputError(f"[mvar] channels are all marked bad: {listing(bad)}. Choose others.")
    rows = picks if chosen else picks[[name not in bad for name in array.named(picks)]]
    noise = array.nominal_noise
    mixing = operator.pull(np.eye(len(array))[rows] / noise) * noise
    return int(np.linalg.matrix_rank(mixing @ mixing.T, rtol=1e-12, hermitian=True))
