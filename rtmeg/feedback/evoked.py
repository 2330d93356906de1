"""Running averages around triggers, with a dipole fitted to each."""

from collections import deque
from collections.abc import Sequence
from math import nan
from typing import Literal

import numpy as np

from rtmeg.errors import InputError
from rtmeg.feedback.average_fit import AverageFit
from rtmeg.feedback.distortion import DistortionCheck, Highpass
from rtmeg.localize.dipole import DipoleFit
from rtmeg.localize.scan import DipoleScan
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator, projection_factor
from rtmeg.stream.analysis import WindowedAnalysis
from rtmeg.stream.block import Block, Event, Flag, Result, flag_words
from rtmeg.types import Json, Matrix

_HOP = 0.02
_MOST_CONDITIONS = 32


class Evoked(WindowedAnalysis):
    """Averages from `start` to `stop` seconds around each trigger or marker, by its value.

    Each accepted epoch gives an "evoked" result whose data is the average so far, over all
    channels. `reject` holds peak-to-peak limits by kind of channel. The fit weighs channels by
    its own noise model or, with `noise = "epochs"` and no covariance given, by that of the epochs.
    A warning comes if the stream's `highpasses` distort an average.
    """

    def __init__(
        self,
        array: SensorArray,
        start: float = -0.1,
        stop: float = 0.4,
        triggers: Sequence[str] | None = None,
        baseline: bool = True,
        reject: dict[str, float] | None = None,
        fit: DipoleFit | DipoleScan | None = None,
        operator: Operator | None = None,
        noise: Literal["epochs", "dipole"] = "dipole",
        highpasses: Sequence[Highpass] = (),
    ) -> None:
        self.first, self.last = round(start * array.sfreq), round(stop * array.sfreq)
        if not self.first <= 0 < self.last:
            raise InputError("[evoked] start must be at or before the trigger, and stop after it.")
        hop = array.samples(_HOP)
        super().__init__(
            array, self.last - self.first + 1 + hop, hop, np.arange(len(array)), operator
        )
        self.triggers, self.baseline, self.reject = triggers, baseline, reject or {}
        self.fit, self.delay = fit, nan
        self._pending: list[Event] = []
        self._spoilt: deque[tuple[int, int, int]] = deque()  # start, stop and flags
        self._sums: dict[str, Matrix] = {}
        self._counts: dict[str, list[int]] = {}  # accepted, rejected
        self._counted = -1
        self._ever_bad = np.zeros(len(array), dtype=bool)  # in any accepted epoch
        measure = noise == "epochs" and not (fit and fit.noise_cov)
        self._fitter = AverageFit(fit, self.last + 1, measure) if fit else None
        self._distortion = (
            DistortionCheck(highpasses, array.sfreq, -self.first) if highpasses else None
        )
        self._warned = False

    def describe(self) -> str:
        start, stop = self.first / self.array.sfreq, self.last / self.array.sfreq
        return f"evoked: averages from {start:.3g} to {stop:.3g} s" + ", with a dipole" * bool(
            self.fit
        )

    def process(self, block: Block, skip_before: int = 0) -> list[Result]:
        """No epoch is ever skipped."""
        ended = self.finish() if block.breaks_from(self.position) else []
        return ended + super().process(block)

    def observe(self, block: Block) -> list[Result]:
        notices = self._fitter.observe(block) if self._fitter else []
        if block.flags:
            self._spoilt.append((block.start, block.stop, block.flags))
        while self._spoilt and self._spoilt[0][1] < block.stop - self.window:
            self._spoilt.popleft()
        kinds = ("trigger", "marker") if self.triggers else ("trigger",)
        for event in block.events:
            wanted = self.triggers is None or event.value in self.triggers
            if event.kind in kinds and wanted and event.sample > self._counted:
                self._pending.append(event)
        return notices

    def analyse(self, window: Matrix, sample: int, flags: int) -> list[Result]:
        results = []
        while self._pending and self._pending[0].sample + self.last <= sample:
            results += self._count(self._pending.pop(0), window, sample)
        return results

    def finish(self) -> list[Result]:
        """The stream stops here, so epochs that are not complete never will be."""
        pending, self._pending = self._pending, []
        return [r for e in pending for r in self._count(e, self.newest, (self.position or 0) - 1)]

    def _count(self, trigger: Event, window: Matrix, sample: int) -> list[Result]:
        name, first, last = trigger.value, trigger.sample + self.first, trigger.sample + self.last
        at = first - (sample + 1 - window.shape[1])
        epoch = window[:, max(at, 0) : max(at + last + 1 - first, 0)].copy()
        problem = self._problem(epoch, first, last)
        if name not in self._counts and len(self._counts) == _MOST_CONDITIONS:
            problem = f"more than {_MOST_CONDITIONS} conditions; list some under [evoked] triggers"
        else:
            self._counts.setdefault(name, [0, 0])[bool(problem)] += 1
        self._counted = trigger.sample
        if problem:
            return [
                Result.of_event(
                    Event(trigger.sample, "rejected", f"{name}: {problem}", 0, "evoked")
                )
            ]
        if self.baseline:
            signals = self.array.signals
            epoch[signals] -= epoch[signals, : 1 - self.first].mean(axis=1, keepdims=True)
        return self._accept(name, epoch, last)

    def _accept(self, name: str, epoch: Matrix, last: int) -> list[Result]:
        count, rejected = self._counts[name]
        earlier = self._sums[name] / (count - 1) if count > 1 else None
        self._sums[name] = self._sums.get(name, 0.0) + epoch
        self._ever_bad |= np.isin(self.array.names, self.operator.bads)
        bads = tuple(self.array.named(np.flatnonzero(self._ever_bad)))
        average, flags = self._sums[name] / count, 0
        values: Json = {"condition": name, "count": count, "rejected": rejected}
        if self._fitter:
            self._fitter.follow(self.operator, bads)
        # Before the weights have seen this epoch, so that its score does not depend on them.
        notices = [] if earlier is None else self._check_highpass(name, epoch, earlier, last)
        if self._fitter:
            if earlier is not None:
                self._fitter.learn(epoch, earlier, count - 1)
                self._fitter.follow(self.operator, bads)
            found, flags = self._fitter.at_peak(average, count)
            values |= found
        self._save()
        return [*notices, Result("evoked", last, values | {"bads": list(bads)}, flags, average)]

    def _problem(self, epoch: Matrix, first: int, last: int) -> str:
        array, bads, flags = self.array, self.operator.bads, 0
        for start, stop, own in self._spoilt:
            flags |= own if start <= last and stop > first else 0
        if epoch.shape[1] <= last - first:
            return "samples are missing, or lie beyond the stream"
        flags |= Flag.ARTEFACT.value * (not np.isfinite(epoch[array.signals]).all())
        if flags or not self.reject:
            return flag_words(flags)
        projection = projection_factor(array, array.projectors, bads)
        swings = np.ptp(projection.apply(epoch) if projection else epoch, axis=1)
        for kind, limit in self.reject.items():
            picks = array.picks(kind, bads=bads)
            if len(picks) and swings[picks].max() > limit:
                return f"{array.names[picks[swings[picks].argmax()]]} swings too far"
        return ""

    def _check_highpass(self, name: str, epoch: Matrix, earlier: Matrix, at: int) -> list[Result]:
        check, array = self._distortion, self.array
        if check is None or self._warned:
            return []
        if self._fitter:
            pair = [self._fitter.whitened(data) for data in (epoch, earlier)]
        else:
            picks = array.modelled[~self._ever_bad[array.modelled]]
            pair = [data[picks] / array.nominal_noise[picks, None] for data in (epoch, earlier)]
        self._warned = bool(len(pair[0])) and check.add(name, *pair)
        warning = Event(at, "warning", check.advice(name), source="evoked")
        return [Result.of_event(warning)] * self._warned

    def _save(self) -> None:
        scores = self._distortion.scores if self._distortion else {}
        self.checkpoint = {
            "names": np.array([*self._sums]),
            "sums": np.array([*self._sums.values()]),
            "counts": np.array([self._counts[name] for name in self._sums]),
            "counted": np.array(self._counted),
            "bads": np.flatnonzero(self._ever_bad),
            "scores": np.array([scores.get(name, np.zeros(3)) for name in self._sums]),
            "warned": np.array(int(self._warned)),
        }
        if self._fitter:
            self.checkpoint |= {f"fit {key}": value for key, value in self._fitter.state.items()}

    def restore(self, checkpoint: dict[str, Matrix]) -> None:
        self.checkpoint, names = checkpoint, checkpoint["names"].tolist()
        self._sums = dict(zip(names, checkpoint["sums"], strict=True))
        self._counts = dict(zip(names, checkpoint["counts"].tolist(), strict=True))
        self._counted, self._warned = int(checkpoint["counted"]), bool(checkpoint["warned"])
        self._ever_bad[checkpoint["bads"].astype(int)] = True
        if self._distortion:
            self._distortion.scores = dict(zip(names, checkpoint["scores"], strict=True))
        if self._fitter:
            own = {k.removeprefix("fit "): v for k, v in checkpoint.items() if k.startswith("fit ")}
            self._fitter.restore(own)
