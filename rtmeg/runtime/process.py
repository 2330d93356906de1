"""Starting and ending a stage's operating-system process."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import asdict

from rtmeg.runtime.link import Contact
from rtmeg.threads import ONE_THREAD

_FIRST_BACK_OFF, _LONGEST_BACK_OFF = 0.1, 3.0
# A stage is given up on after this many failures, each before it had run for `STEADY` seconds.
MOST_FAILURES, STEADY = 5, 5.0


def back_off(failures: int) -> float:
    return min(_FIRST_BACK_OFF * 2 ** min(failures - 1, 10), _LONGEST_BACK_OFF)


def spawn(contact: Contact) -> subprocess.Popen[bytes]:
    """Start a stage. It reads `contact` from a pipe, and exits when this process's end of it closes."""
    command = [sys.executable, "-P", "-m", "rtmeg.worker", contact.name]
    environment = os.environ | ONE_THREAD
    # Ctrl-C is for the supervisor, which then stops the stages in order.
    if sys.platform == "win32":
        flags = subprocess.CREATE_NEW_PROCESS_GROUP
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, env=environment, creationflags=flags
        )
    else:
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            process = subprocess.Popen(command, stdin=subprocess.PIPE, env=environment)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    assert process.stdin
    with suppress(OSError):  # it has died already, which its supervisor will see
        process.stdin.write(json.dumps(asdict(contact)).encode() + b"\n")
        process.stdin.flush()
    return process


def end(process: subprocess.Popen[bytes], patience: float = 0.0) -> None:
    """Wait up to `patience` seconds for the process to exit, then kill it."""
    with suppress(subprocess.TimeoutExpired):
        process.wait(patience)
    process.kill()
    process.wait()
    if process.stdin:
        with suppress(OSError):
            process.stdin.close()


def cause_of_exit(code: int) -> str:
    if code < 0:
        return f"was ended by signal {-code}"
    return f"exited with code {code}"
