"""How a benchmark measures and reports."""

import os
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

OUTPUT = Path(__file__).parent / "output"  # for plots
DATA = Path(
    os.environ.get("RTMEG_TEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data")
)


@dataclass
class Figure:
    """A measured `value`, with a `peer` and a physical `floor` as (name, value) in the same unit.

    The target is one of: `faster` times below the peer, `within` that multiple of the peer (or of
    the floor, if there is no peer), or the value itself `at_most` or `at_least`.
    """

    name: str
    value: float
    unit: str
    peer: tuple[str, float] | None = None
    floor: tuple[str, float] | None = None
    faster: float | None = None
    within: float | None = None
    at_most: float | None = None
    at_least: float | None = None

    def _target(self) -> tuple[str, bool]:
        other = self.peer or self.floor
        if self.faster and other:
            return f"≥ {self.faster:g} × faster", other[1] >= self.faster * self.value
        if self.within and other:
            return f"≤ {self.within:g} ×", self.value <= self.within * other[1]
        if self.at_most is not None:
            return f"≤ {self.at_most:g}", self.value <= self.at_most
        if self.at_least is not None:
            return f"≥ {self.at_least:g}", self.value >= self.at_least
        return "", True

    @property
    def met(self) -> bool:
        return self._target()[1]

    def _amount(self, value: float) -> str:
        if self.unit == "s" and value < 1:
            return f"{value * 1e6:.3g} µs" if value < 1e-3 else f"{value * 1e3:.3g} ms"
        return f"{value:.4g} {self.unit}".strip()

    def __str__(self) -> str:
        parts = [f"{self.name}: {self._amount(self.value)}"]
        for label, other in (("", self.peer), ("floor, ", self.floor)):
            if other:
                ratio = self.value / other[1] if other[1] else float("nan")
                compared = f"{1 / ratio:.3g} × ours" if 0 < ratio < 1 else f"ours is {ratio:.3g} ×"
                beside = f"{label}{other[0]} {self._amount(other[1])}"
                parts.append(f"{beside} ({compared})" if other[1] else beside)
        target, met = self._target()
        return " | ".join(parts + [f"target {target}: {'met' if met else 'MISSED'}"] * bool(target))


def seconds(*actions: Callable[[], object], repeats: int = 5) -> list[float]:
    """Median wall time of each action. They take turns, so that a busy spell hits all alike."""
    times: list[list[float]] = [[] for _ in actions]
    for _ in range(repeats):
        for action, taken in zip(actions, times, strict=True):
            start = time.perf_counter()
            action()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken) for taken in times]


def save_curves(
    name: str,
    x: Sequence[float],
    panels: dict[str, dict],
    across: str,
    up: str,
    log: bool = False,
    zero: bool = True,
) -> None:
    """Plot each panel's named curves into the output folder."""
    from matplotlib.figure import Figure as Canvas

    canvas = Canvas((5 * len(panels), 3.6), layout="constrained")
    row = canvas.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, curves) in zip(row, panels.items(), strict=True):
        for (label, curve), marker in zip(curves.items(), "os^vD", strict=False):
            axes.plot(x, curve, marker=marker, label=label)
        axes.set(title=title, xlabel=across, ylabel=up, xscale="log" if log else "linear")
        axes.legend()
    row[0].set_ylim(bottom=0 if zero else None)
    OUTPUT.mkdir(exist_ok=True)
    canvas.savefig(OUTPUT / f"{name}.png", dpi=90)
