"""Sends the Neuro-1 its commands, each once the one before has ended."""

import time
from collections.abc import Callable, Iterable

from hardware_drivers.neuro1.settings import Neuro1Settings
from hardware_drivers.neuro1.status import TASKS, Status
from hardware_drivers.tcp import connect
from rtmeg import clock
from rtmeg.errors import DeviceError, listing

_POLL_SECONDS = 0.1
_NEWS_SECONDS = 5.0


def send_commands(
    settings: Neuro1Settings, status: Status | None, report: Callable[[str], None]
) -> list[str]:
    """Returns notes on what did not end well. `report` is told all along what is awaited."""
    notes = []
    with connect(settings.host, settings.command_port, settings.timeout, "the Neuro-1") as port:
        for command in settings.commands:
            text = command.encode()
            try:
                port.sendall(len(text).to_bytes(4, settings.command_byte_order) + text)
            except OSError as error:
                raise DeviceError(f'The Neuro-1 did not take "{command}": {error}.') from None
            if _name(command) not in TASKS:
                continue
            if status:
                notes += _wait(command, settings, status, report)
            else:
                notes.append(f'The end of "{command}" was not awaited. Set [source] status_port.')
    return notes


def _name(command: str) -> str:
    return "|".join(command.split("|")[:2])


def _wait(
    command: str, settings: Neuro1Settings, status: Status, report: Callable[[str], None]
) -> list[str]:
    """Until all sensors are done, or none is at work any more, or the time is up.

    For a moment after a command the status is still the old one, which may well say "done". So
    that counts only after a change, or once `timeout` seconds have brought none.
    """
    task, known = TASKS[_name(command)], status.sensors
    active = [slot for slot, sensor in known.items() if sensor.active]
    slots = [slot for slot in active if slot in (settings.sensors or known)]
    slots = slots or [slot for slot in settings.sensors or known if slot in known]

    def state() -> tuple[list[int], list[int]]:
        sensors = [(slot, status.sensors.get(slot, known[slot])) for slot in slots]
        return (
            [slot for slot, sensor in sensors if sensor.busy(task)],
            [slot for slot, sensor in sensors if not sensor.finished(task)],
        )

    start = changed = news_at = clock.monotonic()
    (busy, pending), answered, news = state(), False, ""
    while (now := clock.monotonic()) < start + settings.command_timeout:
        if (answered and not pending) or (not busy and now > changed + settings.timeout):
            break
        if now >= news_at:
            left, news_at = start + settings.command_timeout - now, now + _NEWS_SECONDS
            whom = _sensors(pending if answered else slots)
            news = f'Waiting up to {left:.0f} s for {whom} to {task.aim} ("{command}").'
        report(news)
        try:
            status.poll(_POLL_SECONDS)
        except DeviceError:  # a reboot may take the status with it for a while
            time.sleep(_POLL_SECONDS)
            changed = clock.monotonic()
        if state() != (busy, pending):
            (busy, pending), answered, changed = state(), True, clock.monotonic()
    if not answered:
        advice = "Check [source] command_byte_order." if pending else "All were done already."
        return [f'No sensor\'s status changed on "{command}". {advice}']
    if pending:
        advice = "If a slot is empty, leave it out of [source] sensors."
        return [f'After "{command}", {_sensors(pending)} did not {task.aim}. {advice}']
    return []


def _sensors(slots: Iterable[int]) -> str:
    names = [str(slot) for slot in slots]
    return f"sensor{'s' * (len(names) != 1)} {listing(names)}"
