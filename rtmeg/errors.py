"""Errors whose message is meant for the user, and helpers to word them."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A config, file or request cannot be used. The message says what to change."""


class DeviceError(InputError):
    """A device cannot be reached or understood. During a run, it leads to a reconnection."""


def listing(names: Iterable[str], most: int = 8) -> str:
    """Names joined by commas, with a count in place of a long tail."""
    names = list(names)
    tail = f" and {len(names) - most} more" if len(names) > most else ""
    return (", ".join(names[:most]) + tail) or "none"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that points from a mistyped name to the known ones."""
    known = list(known)
    close = get_close_matches(name, known, n=3)
    return f"Did you mean {' or '.join(close)}?" if close else f"Known: {listing(known, 16)}."
