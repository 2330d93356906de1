"""Counting a stream's samples from another origin, as a run does that begins in mid-stream."""

from collections.abc import Iterable
from dataclasses import replace

from rtmeg.stream.block import Block, Event, Result


def shifted_events(events: Iterable[Event], by: int) -> tuple[Event, ...]:
    """Those that then fall before 0 are left out, but for what remains of a gap or a bad stretch."""
    moved = []
    for event in events:
        sample = event.sample + by
        if sample >= 0:
            moved.append(event._replace(sample=sample))
        elif sample + event.length > 0 and (event.kind in ("gap", "loss") or event.marks_bad):
            moved.append(event._replace(sample=0, length=sample + event.length))
    return tuple(moved)


def shifted_block(block: Block, by: int) -> Block:
    events = block.events and shifted_events(block.events, by)
    return Block(block.start + by, block.data, events, block.flags, block.operator, block.arrived)


def shifted_results(results: Iterable[Result], by: int) -> list[Result]:
    moved: list[Result] = []
    for result in results:
        if result.sample + by >= 0:
            moved.append(replace(result, sample=result.sample + by))
        elif result.topic == "event":
            moved += map(Result.of_event, shifted_events([event_of(result)], by))
    return moved


def event_of(result: Result) -> Event:
    return Event(result.sample, **result.values)
