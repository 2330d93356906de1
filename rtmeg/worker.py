"""The entry point of a stage process: `python -m rtmeg.worker NAME`, with its contact on stdin."""

import gc
import json
import os
import signal
import sys
import threading
import time
import traceback
from importlib import import_module
from pathlib import Path

from rtmeg.errors import InputError
from rtmeg.footprint import defer_numpy_tools, return_freed_memory
from rtmeg.runtime.link import Contact, Dismissed, Link
from rtmeg.runtime.protocol import ACQUISITION, CLEAN, DISPLAY, RECORDERS
from rtmeg.transport.sockets import Keys

_MODULES = {ACQUISITION: "acquisition", CLEAN: "cleaning"} | dict.fromkeys(RECORDERS, "recording")
_TIDY_SECONDS = 10.0


def main() -> int:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent, line = _take_standard_input(), b""
    while not line.endswith(b"\n"):
        if not (more := os.read(parent, 4096)):
            return 1
        line += more
    fields = json.loads(line)
    link = Link(Contact(**fields | {"keys": fields["keys"] and Keys(**fields["keys"])}))
    # Sent to the whole group, these reach the supervisor too, which then drains the run.
    for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), lambda *_: link.leave_soon())
    threading.Thread(target=_watch_parent, args=(link, parent), daemon=True).start()
    sys.setswitchinterval(0.0005)
    defer_numpy_tools()
    gc.disable()  # until the stage is ready: loading makes many objects and frees few
    try:
        if link.name == DISPLAY:
            _display(link)
        else:
            import_module(f"rtmeg.runtime.stages.{_MODULES.get(link.name, 'analysis')}").run(link)
    except Dismissed:
        pass
    except InputError as error:
        link.fail(str(error), final=True)
        return 2
    except Exception as error:
        traceback.print_exc()
        link.fail(f"{type(error).__name__}: {error}", final=False)
        return 1
    return 0


def _take_standard_input() -> int:
    """Move the pipe from the supervisor elsewhere.

    On Windows, loading SciPy's libraries hangs while any thread waits on standard input.
    """
    pipe, nothing = os.dup(0), os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    return pipe


def _watch_parent(link: Link, parent: int) -> None:
    while os.read(parent, 4096):
        pass
    link.leave_soon(orphaned=True)


def _display(link: Link) -> None:
    from rtmeg.display.app import run_display

    dismissed, tidied = False, time.monotonic()

    def tick() -> bool:
        nonlocal dismissed, tidied
        if time.monotonic() > tidied + _TIDY_SECONDS:  # messages pile up whenever it is held up
            tidied = time.monotonic()
            return_freed_memory()
        if link.report.state == "starting":
            link.ready()
        try:
            link.tick()
        except Dismissed:
            dismissed = True
        return not dismissed

    key_path = link.contact.key_path
    run_display(link.contact.address, Path(key_path) if key_path else None, tick)
    if not dismissed:
        link.report.state = "closed"
        link.beat_now()
        link.wait(lambda: False)


if __name__ == "__main__":
    code = main()
    sys.stdout.flush()
    sys.stderr.flush()
    # Files are closed by now. Tearing down the interpreter under live threads would only add risk.
    os._exit(code)
