"""Makes a recording's header in a process of its own, so that a recorder does not hold on to MNE."""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from rtmeg.fif.writer import fif_header
from rtmeg.footprint import defer_numpy_tools
from rtmeg.sensors.array import SensorArray

_PATIENCE = 60.0


@contextmanager
def header_maker() -> Iterator[Callable[[SensorArray], bytes]]:
    """`fif_header` for one call. The process loads MNE while the array is awaited.

    If it fails in any way, the header is made here, which also raises the true error.
    """
    command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
    try:
        helper = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    except OSError:
        yield fif_header
        return

    def make(array: SensorArray) -> bytes:
        with suppress(OSError, ValueError, subprocess.TimeoutExpired):
            answer, _ = helper.communicate(json.dumps(array.to_json()).encode(), _PATIENCE)
            if helper.returncode == 0:
                return bytes.fromhex(answer.rpartition(b"\n")[2].decode())
        return fif_header(array)

    with helper:
        try:
            yield make
        finally:
            helper.kill()


def _answer() -> None:
    defer_numpy_tools()
    import rtmeg.sensors.info  # noqa: F401

    header = fif_header(SensorArray.from_json(json.load(sys.stdin)))
    print(f"\n{header.hex()}", end="")  # a line of its own, whatever a library has printed


if __name__ == "__main__":
    _answer()
