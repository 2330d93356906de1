"""The report's opening, in plain words: what was lost, what was bad and what to distrust."""

from collections import Counter
from collections.abc import Iterator
from html import escape
from math import degrees
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtmeg.config.model import Config
from rtmeg.errors import listing
from rtmeg.folder import run_folder
from rtmeg.report.rows import Rows, count_flags, strongest
from rtmeg.sensors.units import quantity
from rtmeg.stream.block import OPERATOR, Event, Flag, flag_words
from rtmeg.stream.topics import Topic
from rtmeg.text.tables import read_events, read_rows
from rtmeg.types import Json

_ENDINGS = {
    "running": "The run has not ended, or it crashed. If it crashed, run rtmeg recover on it.",
    "recovered": "The run crashed and was recovered. Its last moments may be missing.",
    "interrupted": "The run was interrupted before it could end in order.",
    "incomplete": "The run is incomplete: not every stage finished its work.",
}
_MANY = 0.1  # of the channels, or of the results
# A healthy run has these: it warms up, and a resting brain is no single dipole.
_USUAL = (Flag.WARMUP | Flag.NO_SOURCE | Flag.TWO_SOURCES | Flag.MISFIT | Flag.UNCERTAIN).value
_MOST_NAMED = 30
_NO_SOURCE = (
    " One source seldom stands out in a single window of a real brain, so average the responses to "
    "a stimulus, or use [imaging]."
)


class Finding(NamedTuple):
    sentence: str
    serious: bool = False


def verdict(folder: Path, summary: Json, config: Config, events: list[Event], warned: int) -> str:
    """`warned` is the number of warnings that the page lists."""
    sfreq = summary["sfreq"]
    distrust = [*_results(folder, config), *_stages(summary), *_changes(events, sfreq)]
    if warned:
        distrust.append(Finding(f"Read the warning{'s' * (warned > 1)} below.", True))
    bads = list(_channels(folder, events, sfreq))
    topics = {
        "Lost": [*_ending(folder, summary), *_losses(summary, events)],
        "Bad channels": bads or [Finding("No channel was marked or found bad.")],
        "Head movement": list(_head(folder, summary, config)),
        "To distrust": distrust or [Finding("No result is flagged, apart from warming up.")],
    }
    serious = any(finding.serious for found in topics.values() for finding in found)
    headline = "Nothing was lost, and rtmeg found nothing that needs your attention."
    if serious:
        headline = "Check what is marked below before you use this run."
    elif distrust:
        headline = "Nothing was lost, but do not take every result at face value."
    rows = "".join(
        f"<tr><th>{title}</th><td>{''.join(map(_paragraph, found))}</td></tr>\n"
        for title, found in topics.items()
    )
    kind = "warning" if serious else "sound"
    return f'<div class="verdict {kind}"><p><b>{headline}</b></p><table>{rows}</table></div>'


def digest(folder: Path, config: Config) -> Iterator[str]:
    """The verdict's words on bad channels and flagged results, for a terminal."""
    events, sfreq = (
        read_events(folder / run_folder.EVENTS),
        run_folder.read_summary(folder)["sfreq"],
    )
    yield from (f"Bad channels: {found.sentence}" for found in _channels(folder, events, sfreq))
    yield from (found.sentence for found in _results(folder, config))


def _paragraph(finding: Finding) -> str:
    words = escape(finding.sentence)
    return f"<p><b>⚠ {words}</b></p>" if finding.serious else f"<p>{words}</p>"


def _count(n: int, noun: str) -> str:
    return f"{n} {noun}{'s' * (n != 1)}"


def _share(part: float, whole: float) -> str:
    share = part / whole
    return "under 1%" if share < 0.01 else "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def _ending(folder: Path, summary: Json) -> Iterator[Finding]:
    if sentence := _ENDINGS.get(summary.get("state", "")):
        yield Finding(sentence, True)
    if parts := sorted(part.name for part in folder.glob("part-*/")):
        rest = f"The device changed. What followed is in {listing(parts)}, and not on this page."
        yield Finding(rest, True)


def _losses(summary: Json, events: list[Event]) -> Iterator[Finding]:
    """From the events, since a run that crashed has no totals."""
    sfreq = summary["sfreq"]

    def extent(found: list[Event], noun: str) -> str:
        longest = max(found, key=lambda event: event.length)
        total = quantity(sum(event.length for event in found) / sfreq, "s")
        at = f"at {longest.sample / sfreq:.1f} s"
        if len(found) > 1:
            at = f"the longest {quantity(longest.length / sfreq, 's')} {at}"
        return f"{total} in {_count(len(found), noun)}, {at}"

    def of(kind: str) -> list[Event]:
        return [event for event in events if event.kind == kind]

    if gaps := of("gap"):
        yield Finding(f"Samples never came: {extent(gaps, 'gap')}.", True)
    for stage in dict.fromkeys(event.source for event in of("loss")):
        missed = extent([event for event in of("loss") if event.source == stage], "place")
        who = "The recording lacks" if stage == "recorder" else f"The {stage} stage missed"
        yield Finding(f"{who} samples that were acquired: {missed}.", True)
    if dropouts := of("dropout"):
        yield Finding(f"Some channels lost samples: {extent(dropouts, 'dropout')}.", True)
    if not (gaps or dropouts or of("loss")):
        yield Finding("No sample is known to be lost.")
    if seams := of("seam"):
        yield Finding(
            f"The stream has {_count(len(seams), 'seam')}, the first at "
            f"{seams[0].sample / sfreq:.1f} s ({seams[0].value}).",
            any(event.source != "replay" for event in seams),
        )


def _channels(folder: Path, events: list[Event], sfreq: float) -> Iterator[Finding]:
    array = run_folder.read_array(folder)
    stories = {name: ["from the start"] for name in array.bads}
    for event in events:
        when = f"{event.sample / sfreq:.1f} s"
        if event.kind == "bad":
            why = "marked" if event.source == OPERATOR else event.source.rpartition(": ")[2]
            stories.setdefault(event.value, []).append(f"{why} at {when}")
        elif event.kind == "good" and event.value in stories:
            stories[event.value].append(f"good again at {when}")
    if not stories:
        return
    named = [
        f"{name} ({', '.join(story if len(story) < 4 else [story[0], '…', story[-1]])})"
        for name, story in stories.items()
    ]
    more = f", and {len(named) - _MOST_NAMED} more" * (len(named) > _MOST_NAMED)
    yield Finding(
        f"{len(named)} of {len(array)}: {', '.join(named[:_MOST_NAMED])}{more}.",
        len(named) > _MANY * len(array),
    )


def _head(folder: Path, summary: Json, config: Config) -> Iterator[Finding]:
    if not (config.tracking and (folder / "head.tsv").exists()):
        empty = summary.get("empty_room")
        yield Finding("This is an empty room." if empty else "The head was not tracked.")
        return
    names = "time", "distance", "angle", "flags"
    rows = [[row[name] or "nan" for name in names] for row in read_rows(folder / "head.tsv")]
    time, distance, angle, flags = np.array(rows, dtype=float).reshape(-1, len(names)).T
    flags = np.nan_to_num(flags).astype(int)
    settled = flags & Flag.WARMUP.value == 0
    # A pose that is only flagged as moving is still a pose.
    doubted = (Flag.FAILED | Flag.GAP | Flag.ARTEFACT | Flag.UNCERTAIN | Flag.MISFIT).value
    found = settled & (flags & doubted == 0) & np.isfinite(distance)
    if not found.any():
        yield Finding("The head was never located, so its movement is not known.", True)
        return
    time, distance = time[found], distance[found]
    far = bool(distance.max() > config.tracking.limit)
    undone = any(getattr(step, "movement", False) for step in config.clean)
    yield Finding(
        f"The head moved up to {1e3 * distance.max():.1f} mm from its first pose, at "
        f"{time[distance.argmax()]:.1f} s, and turned up to {degrees(angle[found].max()):.1f}°. "
        f"It ended {1e3 * distance[-1]:.1f} mm away."
        + " The cleaned signals were rebuilt as at the first pose."
        * undone,
        far and not undone,
    )
    if lost := int((settled & ~found).sum()):
        total = int(settled.sum())
        sentence = f"It could not be located in {_share(lost, total)} of the tries."
        yield Finding(sentence, lost > _MANY * total)


def _results(folder: Path, config: Config) -> Iterator[Finding]:
    for _, topic in config.topics().values():
        if topic.name == "evoked":
            yield from _averages(strongest(folder / topic.table))
        elif topic.table and topic.name not in ("head", "pair"):
            yield from _flagged(topic, count_flags(folder / topic.table))


def _flagged(topic: Topic, every: Counter[int]) -> Iterator[Finding]:
    settled = Counter({flags: n for flags, n in every.items() if not flags & Flag.WARMUP.value})
    total, title = settled.total(), topic.title or topic.name
    if every and not total:
        yield Finding(f"{title}: the run ended before it had warmed up.", True)
    elif flagged := total - settled[0]:
        counts = {flag: sum(n for flags, n in settled.items() if flags & flag) for flag in Flag}
        reason = max(counts, key=counts.__getitem__)
        spoilt = sum(n for flags, n in settled.items() if flags & ~_USUAL)
        verb = "are flagged, most often" if flagged > 1 else "is flagged"
        words = (
            f"{title}: {flagged} of {total} results after warming up ({_share(flagged, total)}) "
        )
        words += f'{verb} as "{flag_words(reason)}".'
        if flagged == total:
            words += f" No row of {topic.table} should be used."
        if reason == Flag.NO_SOURCE and settled[0] < _MANY * total:
            words += _NO_SOURCE
        yield Finding(words, spoilt > _MANY * total)


def _averages(rows: Rows) -> Iterator[Finding]:
    """Only a condition's last row is its result."""
    latest = {row["condition"]: int(row["flags"] or 0) for row in rows}
    for flags in sorted(set(latest.values()) - {0}):
        names = [name for name, own in latest.items() if own == flags]
        names.sort(key=lambda name: (len(name), name))
        subject = "dipoles of conditions {} are" if names[1:] else "dipole of condition {} is"
        words = f'{subject.format(listing(names))} flagged as "{flag_words(flags)}"'
        yield Finding(f"Evoked responses: the {words}.")


def _stages(summary: Json) -> Iterator[Finding]:
    for name, stage in summary.get("stages", {}).items():
        did = [f"skipped {_count(stage['skipped'], 'window')}"] * bool(stage["skipped"])
        did += [f"needed {_count(stage['restarts'], 'restart')}"] * bool(stage["restarts"])
        did += ["failed for good"] * (stage["state"] == "failed")
        if did and name != "display":
            yield Finding(f"The {name} stage {' and '.join(did)}.", True)


def _changes(events: list[Event], sfreq: float) -> Iterator[Finding]:
    if bands := [event for event in events if event.kind == "band" and event.sample > 0]:
        when = listing([f"{event.sample / sfreq:.1f} s" for event in bands])
        yield Finding(f"Feedback's band changed at {when}. Do not compare values across a change.")
