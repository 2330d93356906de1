"""What a live run prints: its set-up, one status line, and faults."""

import shutil
import sys
import time
from collections import deque
from contextlib import suppress
from typing import Self

from rtmeg.cli import keyboard
from rtmeg.cli.output import printable
from rtmeg.config.model import Config
from rtmeg.runtime.journal import Totals
from rtmeg.runtime.protocol import CLEAN
from rtmeg.runtime.supervisor import News
from rtmeg.stream.block import Event, Result
from rtmeg.stream.topics import Topic
from rtmeg.transport.messages import Command, Info, Status

_LOG_SECONDS = 2.0
_USUAL_START_SECONDS = 4.0
_LOUD = ("fault", "warning", "loss", "gap")
_QUIET: tuple[str, ...] = ("skip", "bad", "good", "seam", "dropout", "drift", "block", "band")
_QUIET += ("arm", "disarm", "dropped")
_RED = "\033[1;97;41m"


def _banner(status: Status) -> str:
    if not (status.day and status.state == "running"):
        return ""
    if status.day.state != "recording":
        return f"NOT RECORDING (next: {status.day.name})"
    words = "RECORDING" if status.reaches_disk else "RUN INTERRUPTED"
    return f"{words} {status.day.name} {status.day.seconds:.0f} s"


class Terminal:
    """On a terminal the status line is redrawn in place; in a log it is repeated now and then."""

    def __init__(self, chosen: bool, typing: bool = False) -> None:
        self.orders: deque[Command] = deque()
        self._chosen, self._typing, self._listening = chosen, typing, False
        self._live = sys.stdout.isatty()
        self._width, self._last_line = 0, ""
        self._above = False
        self._sfreq = 0.0
        self._topics: list[Topic] = []
        self._latest: dict[str, Result] = {}
        self._logged, self._logged_line = time.monotonic(), ""
        self._starting_since: float | None = None
        self._said: dict[tuple[str, str], float] = {}

    def hear(self, news: News) -> None:
        # A closed terminal must not end a measurement.
        with suppress(OSError):
            if isinstance(news, str):
                self._say(news)
            elif isinstance(news, Config):
                self._topics = [topic for _, topic in news.topics().values()]
            elif isinstance(news, Info):
                self._show_info(news)
            elif isinstance(news, Status):
                self._show_status(news)
            elif isinstance(news, Totals):
                self._show_totals(news)
            elif news.topic == "event":
                self._show_event(Event(news.sample, **news.values))
            else:
                self._latest[news.topic] = news

    def _show_info(self, info: Info) -> None:
        array = info.array
        self._sfreq = array["sfreq"]
        self._say(f"{info.source}: {len(array['names'])} channels at {self._sfreq:g} Hz")
        for note in array["notes"]:
            self._say(f"  note: {note}")
        if self._chosen:
            self._say("No config was given, so this chain was chosen:")
        for line in info.chain + info.analyses:
            self._say(f"  {line}")
        if self._typing and not self._listening:
            self._listening = True
            self._say(keyboard.HELP)
            keyboard.listen(self.orders.append)

    def _show_event(self, event: Event) -> None:
        kind, now = event.kind, time.monotonic()
        if kind in ("gap", "skip", "dropout", "drift", "dropped"):  # these come in floods
            if now < self._said.get((kind, event.source), 0):
                return
            self._said[kind, event.source] = now + 5
        if kind in ("arm", "disarm"):  # during a baseline, no result comes to correct the last
            self._latest.pop("phase", None)
        length = f" ({event.length} samples)" if event.length else ""
        if kind in _LOUD + _QUIET:
            label = "ALARM" if kind == "fault" else kind
            seconds = event.sample / self._sfreq if self._sfreq else 0.0
            self._say(
                f"{label} at {seconds:.2f} s: {event.value}{length}".rstrip(": "), kind in _LOUD
            )

    def _show_status(self, status: Status) -> None:
        line = self._status_line(status)
        if self._live:
            line = printable(line)[: shutil.get_terminal_size().columns - 1]
            if status.day:  # above the line on which the operator types
                colour = _RED if line.startswith("RECORDING") else ""
                room = "" if self._width else "\n"
                print(f"{room}\0337\033[A\r\033[K{colour}{line}\033[m\0338", end="", flush=True)
            else:
                print(f"\r{line:<{self._width}}", end="", flush=True)
            self._above = bool(status.day)
            self._width = len(line)
        elif status.state == "stopping" and self._sfreq:
            self._last_line = line
        elif time.monotonic() > self._logged + _LOG_SECONDS and line != self._logged_line:
            self._logged, self._logged_line = time.monotonic(), line
            self._say(line)

    def _starting_line(self, status: Status) -> str:
        """The seconds come first, so that a narrow terminal still shows them counting."""
        now = time.monotonic()
        self._starting_since = self._starting_since or now
        seconds = now - self._starting_since
        waiting = ", ".join(name for name, stage in status.stages.items() if stage.state != "ready")
        why = " (a first run compiles for 20 s or more)" if seconds >= _USUAL_START_SECONDS else ""
        return f"starting for {seconds:.0f} s: {waiting}{why}"

    def _status_line(self, status: Status) -> str:
        stages = status.stages
        if status.state == "starting" or not self._sfreq:
            return self._starting_line(status)
        self._starting_since = None
        parts = [_banner(status), *(f"ALARM: {alarm}" for alarm in status.alarms[:1])]
        parts += [f"{status.sample / self._sfreq:.1f} s", f"{status.rate:.0f} Hz"]
        latency = status.latency("dipole", CLEAN)
        if latency is not None:
            parts.append(f"latency {1e3 * latency:.1f} ms")
        parts.append(f"gaps {status.gaps}")
        if status.shielding is not None:
            parts.append(f"shielding {status.shielding:.0f} dB")
        if skipped := sum(stage.skipped for stage in stages.values()):
            parts.append(f"skipped {skipped}")
        heard = ((topic, self._latest.get(topic.name)) for topic in self._topics)
        parts += [topic.line(result.values, result.flags) for topic, result in heard if result]
        return " | ".join(filter(None, parts))

    def _show_totals(self, totals: Totals) -> None:
        if self._last_line:
            self._say(self._last_line)
            self._last_line = ""
        skipped = sum(stage.skipped for stage in totals.stages.values())
        self._say(
            f"Streamed {totals.samples / self._sfreq:.2f} s: {totals.gaps} gaps "
            f"({totals.lost} samples), {skipped} windows skipped."
            + (f" Saved in {totals.folder}" if totals.folder else "")
        )

    def _say(self, text: str, loud: bool = False) -> None:
        self._clear()
        bell = "\a" if loud and text.startswith("ALARM") and sys.stderr.isatty() else ""
        print(bell + printable(text), file=sys.stderr if loud else sys.stdout, flush=True)

    def _clear(self) -> None:
        if self._width:
            if self._above:
                print("\r\033[K\033[A", end="")
            print("\r" + " " * self._width, end="\r", flush=True)
            self._width = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self._clear()
