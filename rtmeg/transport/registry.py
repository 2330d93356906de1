"""Which pipelines this user is running here, so that a client needs no address."""

import os
import socket
from contextlib import suppress
from pathlib import Path

from rtmeg.errors import InputError, listing
from rtmeg.transport.sockets import split_address


def state_folder() -> Path:
    return Path(os.environ.get("RTMEG_STATE_DIR") or Path.home() / ".cache" / "rtmeg")


def _folder() -> Path:
    return state_folder() / "running"


def _entry(address: str) -> Path:
    return _folder() / f"{socket.gethostname()}-{split_address(address)[1]}"


def register(address: str) -> None:
    # Without a writable home, clients can still be given the address.
    with suppress(OSError):
        _folder().mkdir(parents=True, exist_ok=True)
        _entry(address).write_text(address, encoding="utf-8")


def unregister(address: str) -> None:
    with suppress(OSError):
        _entry(address).unlink()


def find_address() -> str:
    """The address of the one pipeline that is running on this machine."""
    running = []
    for entry in sorted(_folder().glob(f"{socket.gethostname()}-*")):
        with suppress(OSError, InputError):
            address = entry.read_text(encoding="utf-8")
            try:
                socket.create_connection(split_address(address), timeout=1).close()
                running.append(address)
            except ConnectionRefusedError:
                entry.unlink()
    if not running:
        raise InputError(
            'No pipeline is running here. Start one ("rtmeg demo"), or give its address.'
        )
    if len(running) > 1:
        raise InputError(f"Several pipelines are running. Give one address of: {listing(running)}.")
    return running[0]
