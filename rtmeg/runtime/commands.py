"""Checks an operator's live command before acquisition places it in the stream."""

from math import isfinite

from rtmeg.analyses.feedback.changes import CHANGES, checked_change
from rtmeg.config.model import Config
from rtmeg.errors import InputError, suggestion
from rtmeg.limits import MAX_WINDOW_SECONDS
from rtmeg.sensors.array import SensorArray
from rtmeg.transport.messages import Command

MAX_SPEED = 1000.0
_NAMES = ("marker", "bad", "good", "baseline", "arm", "disarm", "seek", "speed", "stop", *CHANGES)
FORM = ("subject", "visit", "task", "notes", "empty_room")
DAY_COMMANDS = ("record", "end_run", "next_run", *FORM)  # which the supervisor carries out
_LONGEST_MARKER = 1000


def checked_command(
    command: Command, array: SensorArray, length: float | None, config: Config | None = None
) -> Command:
    """The command with its value in the right type. `length` is the replayed recording's, if any."""
    name, value = command.name, command.value
    if name not in _NAMES:
        raise InputError(f'There is no command "{name}". {suggestion(name, _NAMES + DAY_COMMANDS)}')
    if name in CHANGES:
        return Command(name, checked_change(name, value, config, array))
    if name == "arm" and not (config and config.phase and config.phase.targets):
        raise InputError("There are no pulses to arm. They need a [phase] section with a target.")
    if name in ("bad", "good") and value not in array.names:
        raise InputError(f'There is no channel "{value}". {suggestion(str(value), array.names)}')
    if name == "marker" and not 0 < len(str(value)) <= _LONGEST_MARKER:
        raise InputError(f"A marker takes 1 to {_LONGEST_MARKER} characters.")
    if name in ("seek", "speed") and length is None:
        raise InputError(f"{name} works only in a replay.")
    ranges = {
        "baseline": (0.1, MAX_WINDOW_SECONDS),
        "seek": (0.0, length),
        "speed": (0.01, MAX_SPEED),
    }
    if name not in ranges:
        return Command(name, str(value))
    low, high = ranges[name]
    assert high is not None
    if not (isinstance(value, int | float) and isfinite(value) and low <= value <= high):
        raise InputError(f"{name} takes a number from {low:g} to {high:g}, not {value!r}.")
    return Command(name, float(value))
