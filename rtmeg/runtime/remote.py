"""Keeps stages running on this host for a pipeline whose supervisor is on another."""

import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from rtmeg.errors import InputError, listing
from rtmeg.folder.run_folder import check_unused
from rtmeg.runtime import process
from rtmeg.runtime.link import Contact
from rtmeg.runtime.protocol import RECORDERS
from rtmeg.runtime.run import on_stop_signal
from rtmeg.runtime.stage import SILENT
from rtmeg.transport.client import Subscription
from rtmeg.transport.keys import load_keys
from rtmeg.transport.messages import StageStatus, Status, parse
from rtmeg.transport.sockets import LOOPBACK, is_loopback, split_address

_FIRST_CONTACT = 30.0
_ABANDONED = 600.0


@dataclass
class _Kept:
    contact: Contact
    child: subprocess.Popen[bytes] | None = None
    start_at: float = 0.0
    # Statuses in a row that say the supervisor does not hear a process that it once heard.
    unheard: int = 0
    was_heard: bool = False

    def tend(self, state: str | None, say: Callable[[str], None]) -> None:
        """`state` is the supervisor's view of the stage, if a status has just come."""
        now = time.monotonic()
        if state:
            self.was_heard |= state == "ready"
            self.unheard = self.unheard + 1 if state == "restarting" and self.was_heard else 0
        # Statuses get through, so it is the process that is silent and not the link.
        if self.child and (self.child.poll() is not None or self.unheard > 4 * SILENT):
            process.end(self.child)
            if self.child.returncode:
                say(f"{self.contact.name} {process.cause_of_exit(self.child.returncode)}.")
            self.child, self.start_at = None, now + 0.5
        if self.child is None and state in ("starting", "restarting") and now >= self.start_at:
            self.child, self.unheard, self.was_heard = process.spawn(self.contact), 0, False


def keep_stages(
    address: str, names: list[str], keys: Path | None, out: Path | None, say: Callable[[str], None]
) -> None:
    """Run these stages, or all that are marked remote, until the pipeline ends."""
    host = split_address(address)[0]
    if not (keys or is_loopback(host)):
        raise InputError(f"A pipeline on {host} admits only clients with keys. Give --keys.")
    stopped: list[bool] = []
    with Subscription("status", address=address, keys=keys) as statuses:
        first = statuses.receive(_FIRST_CONTACT)
        if first is None or first.topic != "status":
            raise InputError(
                f"No pipeline answers at {address}. Check the address, and that your key is "
                "listed under [network] clients."
            )
        status = parse(Status, first.header)
        pair, listen = (
            load_keys(keys) if keys else None,
            LOOPBACK if is_loopback(host) else "0.0.0.0",
        )
        folder = str(out.absolute()) if out else None
        kept = {
            name: _Kept(Contact(name, host, status.control_port, pair, listen, True, folder))
            for name in _chosen(names, status.stages, out)
        }
        say(f"Running {listing(kept)} for {address}.")
        try:
            with on_stop_signal(lambda: stopped.append(True)):
                message, heard = first, time.monotonic()
                while not stopped and not (message and message.topic == "end"):
                    stages = parse(Status, message.header).stages if message else {}
                    heard = time.monotonic() if message else heard
                    if time.monotonic() > heard + _ABANDONED:
                        raise InputError(f"The pipeline at {address} has gone.")
                    for name, one in kept.items():
                        one.tend(stages[name].state if name in stages else None, say)
                    message = statuses.receive(0.5)  # type: ignore[assignment]
        finally:
            for one in kept.values():
                if one.child:
                    one.child.terminate()
                    process.end(one.child, 3.0)


def _chosen(names: list[str], stages: dict[str, StageStatus], out: Path | None) -> list[str]:
    remote = [name for name, stage in stages.items() if stage.remote]
    if not remote or not set(names) <= set(remote):
        raise InputError(
            f"The pipeline expects these stages from other hosts: {listing(remote)}. "
            "List the ones to run here under [network] remote."
        )
    names = names or remote
    if recorders := [name for name in names if name in RECORDERS]:
        if out is None:
            raise InputError("A recorder needs --out, a folder on this host.")
        if not any(stages[name].sample for name in recorders):
            check_unused(out)
    return names
