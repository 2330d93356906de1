"""The report's section on the pulses of `[phase]`: how many went out, and what they hit."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from rtmeg.analyses.phase import DROPPED, HITS, PULSE, RANDOM, circle
from rtmeg.folder.run_folder import EVENTS
from rtmeg.report.html import image, table, text
from rtmeg.report.plots import BLUE, ORANGE, png
from rtmeg.report.rows import every
from rtmeg.types import Matrix

_ACROSS, _MOST_DRAWN = 4, 12


def section(folder: Path) -> Iterator[str]:
    events, hits = every(folder / EVENTS), every(folder / HITS.table)
    count = sum(event["kind"] == PULSE for event in events)
    dropped = Counter(event["value"] for event in events if event["kind"] == DROPPED)
    yield f"<h2>{HITS.title}</h2>"
    yield text(f"{count} pulses, and {dropped.total()} more that were dropped.")
    if dropped:
        yield table(("dropped for", "pulses"), dropped.most_common())
    rows: dict[str, list[tuple[float, float]]] = {}
    for hit in hits:
        if hit["flags"] == "0":
            rows.setdefault(hit["target"], []).append((float(hit["phase"]), float(hit["error"])))
    if not rows:
        return
    found = {name: np.array(rows[name]) for name in sorted(rows, key=lambda n: (len(n), n))}
    yield text(
        "The true phase at each unflagged pulse, from the zero-phase filter. 0° is the peak."
    )
    yield image(_histograms(dict(list(found.items())[:_MOST_DRAWN])), "Phases that were hit")
    scores = {name: circle.accuracy(pairs[:, 1]) for name, pairs in found.items()}
    yield table(
        ("target", "pulses", "mean error", "bias (positive is late)"),
        (
            (n, len(found[n]), f"{error:.0f}°", f"{bias:+z.0f}°")
            for n, (error, bias) in scores.items()
        ),
    )
    if np.isfinite(lead := float(hits[-1]["lead"] or "nan")):
        yield text(f"By the stimulator's own trigger, the value to use is lead = {lead:.4f}.")


def _histograms(found: dict[str, Matrix]) -> bytes:
    across = min(len(found), _ACROSS)
    down = -(-len(found) // across)
    figure = Figure((9, 2.8 * down), layout="constrained")
    for place, (name, pairs) in enumerate(found.items(), 1):
        axes = figure.add_subplot(down, across, place, projection="polar")
        heights = np.sqrt(circle.histogram(pairs[:, 0]))  # so that area shows the count
        axes.bar(circle.WIDTH * np.arange(circle.SECTORS), heights, circle.WIDTH, color=BLUE)
        if name != RANDOM:
            axes.axvline(np.radians(float(name)), color=ORANGE)
        axes.set(yticks=[], title=name + "°" * (name != RANDOM))
    return png(figure)
