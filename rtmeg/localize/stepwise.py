"""Long computations that are done a few milliseconds at a time, in the pauses between blocks."""

from collections.abc import Generator
from typing import Generic, TypeVar

T = TypeVar("T")
Steps = Generator[None, None, T]  # yields wherever it may be interrupted, and returns its result


class Stepwise(Generic[T]):
    """The result is the same however many of the steps were taken ahead of it."""

    def __init__(self, steps: Steps[T]) -> None:
        self._steps = steps
        self._outcome: list[T] = []

    def step(self) -> None:
        if not self._outcome:
            try:
                next(self._steps)
            except StopIteration as end:
                self._outcome.append(end.value)

    def result(self) -> T:
        while not self._outcome:
            self.step()
        return self._outcome[0]
