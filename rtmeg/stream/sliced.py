"""Long computations that are done a few milliseconds at a time, in the pauses between blocks."""

from collections.abc import Generator
from typing import Generic, TypeVar

T = TypeVar("T")
# Work that yields wherever it may be interrupted, every 2 ms or so, and returns its outcome.
Sliced = Generator[None, None, T]


class Job(Generic[T]):
    """Sliced work, which is done a slice at a time until its `result` is needed."""

    def __init__(self, slices: Sliced[T]) -> None:
        self._slices, self.done = slices, False

    def work(self) -> None:
        try:
            next(self._slices)
        except StopIteration as end:
            self._result, self.done = end.value, True

    def result(self) -> T:
        while not self.done:
            self.work()
        return self._result
