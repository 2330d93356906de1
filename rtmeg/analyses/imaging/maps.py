"""Source imaging on sliding windows, and on one array of samples."""

from collections.abc import Callable, Sequence
from math import nan
from typing import Any

import numpy as np

from rtmeg.analyses.imaging.methods.choice import check_settings, make_method
from rtmeg.analyses.imaging.methods.common import Estimate, Model
from rtmeg.errors import InputError
from rtmeg.localize.space import SourceSpace
from rtmeg.localize.space_analysis import SpaceAnalysis
from rtmeg.localize.whitening import Covariance, make_whitener
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.stream.analysis import as_samples
from rtmeg.stream.block import Event, Flag, Result
from rtmeg.types import Json, Matrix

_COLUMNS = {"gibbs": ("probability", "rhat"), "lcmv": ()}
_SAMPLES_PER_RANK = 5  # with far fewer, a beamformer cancels the source it should find
_NO_UNIT = (
    "dSPM has no measured noise to divide by, so its values are not in units of noise and only "
    "compare places. Set [imaging] baseline or noise_cov."
)


class Imaging(SpaceAnalysis):
    """Gives a "space" result once, then for each window a "sources" result.

    That holds the strongest sources under "rows" and the whole map as its data. Further settings
    are the method's keys under `[imaging]`.
    """

    name = "imaging"
    warns = False  # whether its results may include a warning event
    places: Callable[[Json], Json] | None = None  # gives the further columns for a row's position

    def __init__(
        self,
        array: SensorArray,
        method: str = "sloreta",
        space: SourceSpace | None = None,
        window: float = 0.1,
        hop: float = 0.05,
        baseline: Sequence[float] | None = None,
        noise_cov: Covariance | None = None,
        operator: Operator | None = None,
        **settings: Any,
    ) -> None:
        check_settings(method, settings)
        space, span = space or SourceSpace.grid(array), window
        if settings.get("regularization") == "discrepancy" and not (baseline or noise_cov):
            raise InputError(
                "The discrepancy rule needs measured noise: set baseline or noise_cov."
            )
        given = settings.pop("covariance_window", None)
        if method == "lcmv":
            rank = len(make_whitener(array, space.picks, operator or Operator.as_recorded(array)))
            span = max(window, given or _SAMPLES_PER_RANK * rank / array.sfreq)
            if array.samples(span) <= rank:
                raise InputError(
                    f"lcmv cannot estimate a covariance of rank {rank} from {array.samples(span)} "
                    f"samples. Give it {_SAMPLES_PER_RANK * rank / array.sfreq:.2g} s."
                )
        self.method, self._solve = method, make_method(method, array.samples(window), **settings)
        self.robust = method == "flo_tf_music" or settings.get("p") is not None
        self._announced = False
        super().__init__(array, space, span, hop, baseline, noise_cov, operator)
        self.rebuild()
        # Compiles the kernels before the first sample, on a method that then forgets it.
        if method in ("sissy", "gibbs"):
            spare = make_method(method, 1, iterations=1)
            spare.prepare(self._model(space.seen_through(self.lead_weights)))
            spare(np.ones((self.rank, 2)))

    def _model(self, lead: Matrix) -> Model:
        kinds, signatures = np.array(self.array.kinds), self.sensor_weights[:, self.good]
        return Model(self.space, lead, self.good, kinds, signatures, self.array.sfreq)

    def use_lead(self, lead: Matrix) -> None:
        self._solve.prepare(self._model(lead))

    def describe(self) -> str:
        sfreq = self.array.sfreq
        return (
            f"imaging: {self.method} on {len(self.space)} sources, {self.window / sfreq:.3g} s windows, "
            f"{sfreq / self.hop:.3g} a second, rank {self.rank}, {self.describe_noise()}"
        )

    def analyse(self, window: Matrix, sample: int, flags: int) -> list[Result]:
        white, space = self.whitened(window, sample), self.space
        values, sources = Estimate(np.full(len(space), nan), [])
        if 0 < np.vdot(white, white) < 1e60:
            try:
                with np.errstate(all="ignore"):
                    values, sources = self._solve(white, sample)
            except np.linalg.LinAlgError:
                pass
        rows = []
        for rank, source in enumerate(sources, 1):
            place = dict(zip("xyz", space.positions[source["index"]].tolist(), strict=True))
            rows.append({"rank": rank, **place, "value": source["value"], **source})
        if not (rows and np.isfinite(values).all()):
            more = _COLUMNS.get(self.method, ("fit",) if "music" in self.method else ("lambda",))
            rows = [{"rank": 1} | dict.fromkeys((*"xyz", "value", "index", *more), nan)]
            flags |= Flag.FAILED.value
        if self.places:
            rows = [row | self.places(row) for row in rows]
        result = Result("sources", sample, {"rows": rows}, flags, values.astype(np.float32))
        if self._announced:
            return [result]
        self._announced = True
        parts = np.repeat(np.arange(len(space.vertices)), list(map(len, space.vertices)))
        table = np.column_stack([space.positions, parts, np.concatenate(space.vertices)])
        results = [Result("space", sample, {"method": self.method}, data=table), result]
        if self.warns and self.method == "dspm" and not self.noise_known:
            results.insert(1, Result.of_event(Event(sample, "warning", _NO_UNIT, source=self.name)))
        return results


def estimate_sources(
    data: Matrix, array: SensorArray, method: str = "sloreta", **settings: Any
) -> Result:
    """The "sources" result for all of `data`, (channels, n). It takes the settings of `Imaging`."""
    data = as_samples(data, array)
    if not data.shape[1] or settings.get("baseline"):
        raise InputError(
            "estimate_sources takes at least one sample, and noise_cov for a baseline."
        )
    if method == "lcmv":
        settings["covariance_window"] = data.shape[1] / array.sfreq
    return Imaging(array, method, window=data.shape[1] / array.sfreq, **settings)(data)[-1]
