"""Running averages around triggers, with a dipole fitted to each."""

from bisect import insort
from collections.abc import Sequence
from math import nan
from typing import Literal

import numpy as np

from rtmeg.analyses.dipole.fit import DipoleFit
from rtmeg.analyses.dipole.scan import DipoleScan
from rtmeg.analyses.evoked.average_fit import AverageFit
from rtmeg.analyses.evoked.distortion import DistortionCheck, Highpass
from rtmeg.analyses.evoked.history import History
from rtmeg.errors import InputError
from rtmeg.limits import MAX_CONDITIONS, MAX_LATE_SECONDS, MAX_WINDOW_BYTES, check_window
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator, projection_factor
from rtmeg.sensors.pose import mean_pose, own_pose
from rtmeg.stream.analysis import WindowedAnalysis
from rtmeg.stream.block import LATE, STIMULI, Block, Event, Flag, Result, flag_words
from rtmeg.types import Json, Matrix

_HOP = 0.02


def _key(event: Event) -> tuple[int, str]:
    return event.sample, f"{event.source}: {event.value}"


class Evoked(WindowedAnalysis):
    """Averages from `start` to `stop` seconds around each trigger or marker, by its value.

    Each accepted epoch gives an "evoked" result whose data is the average so far, over all
    channels. `reject` holds peak-to-peak limits by kind of channel. The fit weighs channels by
    its own noise model or, with `noise = "epochs"` and no covariance given, by that of the epochs.
    A warning comes if the stream's `highpasses` distort an average. A trigger may come up to 3 s
    after its sample. With `reject_annotated`, epochs that touch a bad stretch are left out.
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
        reject_annotated: bool = True,
    ) -> None:
        self.first, self.last = round(start * array.sfreq), round(stop * array.sfreq)
        if not self.first <= 0 < self.last:
            raise InputError("[evoked] start must be at or before the trigger, and stop after it.")
        hop = array.samples(_HOP)
        window = self.last - self.first + 1 + hop
        check_window(len(array), window, "Evoked")
        # Only the schedule: the samples are in the history, which outlives a gap.
        super().__init__(array, window, hop, np.arange(1), operator)
        self.memory = min(
            window + array.samples(MAX_LATE_SECONDS), MAX_WINDOW_BYTES // (8 * len(array))
        )
        self._history, self.reject_annotated = History(self.memory), reject_annotated
        self.triggers, self.baseline, self.reject = triggers, baseline, reject or {}
        self.fit, self.delay = fit, nan
        self._pending: list[tuple[Event, str]] = []  # with their conditions, by sample
        self._stretches: list[tuple[int, int]] = []  # annotated as bad
        self._sums: dict[str, Matrix] = {}
        self._poses: dict[str, Matrix] = {}  # the sum of the head's transforms over those epochs
        self._counts: dict[str, list[int]] = {}  # accepted, rejected
        self._counted: list[tuple[int, str]] = []  # recent triggers, with a name for each
        self._repeats: set[tuple[int, str]] = set()  # those that an earlier process counted
        self._accepted: list[int] = []  # the samples of recent ones
        self._reported = self._reported_before = -1  # the latest sample of any result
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
        self._history.add(block, self.operator)
        for event in block.events:
            if (event.kind, event.source) == ("seam", "replay"):  # it leaves a bad stretch behind
                at = event.sample
                self._stretches = [(a, min(b, at) if a < at else b) for a, b in self._stretches]
                self._save()
            if event.kind not in STIMULI:
                continue
            if name := self._condition(event):
                if _key(event) not in self._repeats:
                    insort(self._pending, (event, name), key=lambda pair: pair[0].sample)
            elif event.marks_bad and self.reject_annotated:
                notices += self._note_stretch(event)
        return notices

    def _condition(self, event: Event) -> str:
        """Its value or, if that is listed instead, its code without the name of its line."""
        if not self.triggers:
            return event.value if event.kind == "trigger" else ""
        names = event.value, event.value.removeprefix(f"{event.source}:")
        return next((name for name in names if name in self.triggers), "")

    def _note_stretch(self, event: Event) -> list[Result]:
        stretch = event.sample, event.sample + event.length
        if stretch in self._stretches:
            return []
        self._stretches.append(stretch)
        self._save()
        if not any(self._touches(trigger, *stretch) for trigger in self._accepted):
            return []
        message = (
            "A stretch was marked bad after an epoch in it had been averaged. "
            "Process the run again to leave that epoch out."
        )
        return [Result.of_event(Event(event.sample, "warning", message, source="evoked"))]

    def _touches(self, trigger: int, start: int, stop: int) -> bool:
        return start <= trigger + self.last and stop > trigger + self.first

    def analyse(self, window: Matrix, sample: int, flags: int) -> list[Result]:
        results = []
        while self._pending and self._pending[0][0].sample + self.last <= sample:
            results += self._count(*self._pending.pop(0))
        return results

    def finish(self) -> list[Result]:
        """The stream stops here, so epochs that are not complete never will be."""
        pending, self._pending = self._pending, []
        return [result for pair in pending for result in self._count(*pair)]

    def _count(self, trigger: Event, name: str) -> list[Result]:
        first, last = trigger.sample + self.first, trigger.sample + self.last
        epoch, flags = self._history.cut(first, last)
        # As it was when the epoch was due, however late its trigger came.
        operator = self._history.operator(last + (self.window - 1 - last) % self.hop)
        forgotten = self._history.forgotten
        if trigger.source.endswith(LATE) or (forgotten is not None and first < forgotten):
            problem = "its marker came too late"
        elif epoch is None:
            problem = "samples are missing, or lie beyond the stream"
        elif any(self._touches(trigger.sample, *stretch) for stretch in self._stretches):
            problem = "it is annotated as bad"
        else:
            problem = self._problem(epoch, flags, operator.bads)
        if name not in self._counts and len(self._counts) == MAX_CONDITIONS:
            problem = f"more than {MAX_CONDITIONS} conditions; list some under [evoked] triggers"
        else:
            self._counts.setdefault(name, [0, 0])[bool(problem)] += 1
        self._counted.append(_key(trigger))
        if problem or epoch is None:
            rejected = Event(trigger.sample, "rejected", f"{name}: {problem}", 0, "evoked")
            results = [Result.of_event(rejected)]
        else:
            if self.baseline:
                signals = self.array.signals
                epoch[signals] -= epoch[signals, : 1 - self.first].mean(axis=1, keepdims=True)
            self._accepted.append(trigger.sample)
            # After a restart, a result from before the last one would be taken for a repeat.
            results = self._accept(name, epoch, max(last, self._reported_before + 1), operator)
        self._reported = max(self._reported, results[-1].sample)
        self._save()
        return results

    def _accept(self, name: str, epoch: Matrix, last: int, operator: Operator) -> list[Result]:
        count, rejected = self._counts[name]
        earlier = self._sums[name] / (count - 1) if count > 1 else None
        self._sums[name] = self._sums.get(name, 0.0) + epoch
        pose = np.reshape(operator.pose or own_pose(self.array), (4, 4))
        self._poses[name] = self._poses.get(name, 0.0) + pose
        self._ever_bad |= np.isin(self.array.names, operator.bads)
        bads = tuple(self.array.named(np.flatnonzero(self._ever_bad)))
        average, flags = self._sums[name] / count, 0
        values: Json = {"condition": name, "count": count, "rejected": rejected}
        if self._fitter:
            self._fitter.follow(operator, bads)
        # Before the weights have seen this epoch, so that its score does not depend on them.
        notices = [] if earlier is None else self._check_highpass(name, epoch, earlier, last)
        if self._fitter:
            if earlier is not None:
                self._fitter.learn(epoch, earlier, count - 1)
                self._fitter.follow(operator, bads)
            if operator.pose:
                self._fitter.fit.hold_pose(mean_pose(self._poses[name]))
            found, flags = self._fitter.at_peak(average, count)
            values |= found
        return [*notices, Result("evoked", last, values | {"bads": list(bads)}, flags, average)]

    def _problem(self, epoch: Matrix, flags: int, bads: tuple[str, ...]) -> str:
        array = self.array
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
        # A restarted stage may begin some way before this, and looks back from there.
        oldest = (self.position or 0) - 3 * self.memory
        self._counted = [key for key in self._counted if key[0] >= oldest]
        self._accepted = [sample for sample in self._accepted if sample >= oldest]
        self._stretches = [stretch for stretch in self._stretches if stretch[1] >= oldest]
        self.checkpoint = {f"sum {n}": total for n, total in enumerate(self._sums.values())} | {
            "names": np.array([*self._sums]),
            "poses": np.array([self._poses[name] for name in self._sums]),
            "conditions": np.array([*self._counts]),
            "counts": np.array([*self._counts.values()]),
            "counted": np.array([sample for sample, _ in self._counted]),
            "counted names": np.array([name for _, name in self._counted]),
            "stretches": np.array(self._stretches),
            "reported": np.array(self._reported),
            "bads": np.flatnonzero(self._ever_bad),
            "scores": np.array([scores.get(name, np.zeros(3)) for name in self._sums]),
            "warned": np.array(int(self._warned)),
        }
        if self._fitter:
            self.checkpoint |= {f"fit {key}": value for key, value in self._fitter.state.items()}

    def restore(self, checkpoint: dict[str, Matrix]) -> None:
        self.checkpoint, names = checkpoint, checkpoint["names"].tolist()
        self._sums = {name: checkpoint[f"sum {n}"] for n, name in enumerate(names)}
        self._poses = dict(zip(names, checkpoint["poses"], strict=True))
        counts = checkpoint["counts"].astype(int).tolist()
        self._counts = dict(zip(checkpoint["conditions"].tolist(), counts, strict=True))
        samples = checkpoint["counted"].astype(int).tolist()
        self._counted = list(zip(samples, checkpoint["counted names"].tolist(), strict=True))
        self._repeats, self._warned = set(self._counted), bool(checkpoint["warned"])
        self._stretches = [(int(start), int(stop)) for start, stop in checkpoint["stretches"]]
        self._reported = self._reported_before = int(checkpoint["reported"])
        self._ever_bad[checkpoint["bads"].astype(int)] = True
        if self._distortion:
            self._distortion.scores = dict(zip(names, checkpoint["scores"], strict=True))
        if self._fitter:
            own = {k.removeprefix("fit "): v for k, v in checkpoint.items() if k.startswith("fit ")}
            self._fitter.restore(own)
