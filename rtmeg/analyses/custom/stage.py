"""A user's function as an analysis."""

from collections.abc import Callable, Mapping
from typing import Any

from rtmeg.analyses.custom.guard import Guard, as_number
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.stream.analysis import WindowedAnalysis
from rtmeg.stream.block import RESERVED, Flag, Result
from rtmeg.types import Indices, Json, Matrix


class Custom(WindowedAnalysis):
    """`function` takes a copy of each window and gives a number, a dict of numbers, or None."""

    def __init__(
        self,
        array: SensorArray,
        topic: str,
        function: Callable[[Matrix], Any],
        picks: Indices,
        window: float,
        hop: float,
        operator: Operator | None = None,
    ) -> None:
        super().__init__(array, array.samples(window), array.samples(hop), picks, operator)
        self.topic, self._function, self._guard = topic, function, Guard(topic)
        self._keys: list[str] = []

    def describe(self) -> str:
        return f"{self.topic}: {len(self.picks)} channels, {self.window / self.array.sfreq:g} s windows"

    def analyse(self, window: Matrix, sample: int, flags: int) -> list[Result]:
        values = self._guard.call(sample, self._values, window.copy())
        if values is None:
            values, flags = dict.fromkeys(self._keys, float("nan")), flags | Flag.FAILED.value
        results = [Result(self.topic, sample, values, flags)] if values else []
        return results + self._guard.take_events()

    def _values(self, window: Matrix) -> Json:
        found = self._function(window)
        if found is None:
            return {}
        named = found if isinstance(found, Mapping) else {"value": found}
        values = {str(key): as_number(value, str(key)) for key, value in named.items()}
        if taken := RESERVED.intersection(values):
            raise ValueError(f'"{min(taken)}" is a field of every result; choose another name')
        self._keys = self._keys or list(values)
        return values
