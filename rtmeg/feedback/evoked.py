"""Running averages around triggers, with a dipole fitted to each."""

from collections import deque
from collections.abc import Sequence
from math import nan

import numpy as np

from rtmeg.errors import InputError
from rtmeg.localize.dipole import DipoleFit
from rtmeg.localize.scan import DipoleScan
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator, projection_factor
from rtmeg.stream.analysis import WindowedAnalysis
from rtmeg.stream.block import Block, Event, Flag, Result, flag_words
from rtmeg.types import Json, Matrix

_HOP = 0.02
_MOST_CONDITIONS = 32
_PEAK_SECONDS = 0.01  # on either side of the peak
_NEVER = 1 << 62
_FIT_COLUMNS = ("latency", "x", "y", "z", "qx", "qy", "qz", "gof", "volume")


class Evoked(WindowedAnalysis):
    """Averages from `start` to `stop` seconds around each trigger or marker, by its value.

    Each accepted epoch gives an "evoked" result whose data is the average so far, over all
    channels. `reject` holds peak-to-peak limits by kind of channel.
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

    def describe(self) -> str:
        start, stop = self.first / self.array.sfreq, self.last / self.array.sfreq
        return f"evoked: averages from {start:g} to {stop:g} s" + ", with a dipole" * bool(self.fit)

    def process(self, block: Block, skip_before: int = 0) -> list[Result]:
        """No epoch is ever skipped."""
        ended = self.finish() if block.breaks_from(self.position) else []
        return ended + super().process(block)

    def observe(self, block: Block) -> list[Result]:
        notices = self.fit.process(block, _NEVER) if self.fit else []
        if block.flags:
            self._spoilt.append((block.start, block.stop, block.flags))
        while self._spoilt and self._spoilt[0][1] < block.stop - self.window:
            self._spoilt.popleft()
        kinds = ("trigger", "marker") if self.triggers else ("trigger",)
        for event in block.events:
            wanted = self.triggers is None or event.value in self.triggers
            if event.kind in kinds and wanted and event.sample > self._counted:
                self._pending.append(event)
        return [
            Result("event", r.sample, r.values | {"source": "evoked"})
            for r in notices
            if r.values["kind"] == "fault"
        ]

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
        self._sums[name] = self._sums.get(name, 0.0) + epoch
        self._save()
        count, rejected = self._counts[name]
        average = self._sums[name] / count
        values = {"condition": name, "count": count, "rejected": rejected, **self._dipole(average)}
        return [Result("evoked", last, values | {"bads": list(self.operator.bads)}, data=average)]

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

    def _dipole(self, average: Matrix) -> Json:
        """The fit around the largest whitened field after the trigger."""
        if self.fit is None:
            return {}
        self.fit.follow_operator()
        white = self.fit.whitener @ average[self.fit.picks, -self.first :]
        peak, reach = (
            int((white * white).sum(axis=0).argmax()),
            round(_PEAK_SECONDS * self.array.sfreq),
        )
        found = self.fit.fit(
            np.ascontiguousarray(white[:, max(0, peak - reach) : peak + reach + 1])
        )
        found["latency"] = peak / self.array.sfreq
        return {key: found[key] for key in _FIT_COLUMNS}

    def _save(self) -> None:
        counts = np.array([self._counts[name] for name in self._sums])
        self.checkpoint = {
            "names": np.array([*self._sums]),
            "sums": np.array([*self._sums.values()]),
        }
        self.checkpoint |= {"counts": counts, "counted": np.array(self._counted)}
        self.checkpoint |= (
            {f"fit {k}": v for k, v in self.fit.checkpoint.items()} if self.fit else {}
        )

    def restore(self, checkpoint: dict[str, Matrix]) -> None:
        self.checkpoint, names = checkpoint, checkpoint["names"].tolist()
        self._sums = dict(zip(names, checkpoint["sums"], strict=True))
        self._counts = dict(zip(names, checkpoint["counts"].tolist(), strict=True))
        self._counted = int(checkpoint["counted"])
        fitted = {k.removeprefix("fit "): v for k, v in checkpoint.items() if k.startswith("fit ")}
        if self.fit and fitted:
            self.fit.restore(fitted)
