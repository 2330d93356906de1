"""A live run from start to end: signals, the hub, and a new part when the device changes."""

import signal
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from rtmeg.errors import InputError
from rtmeg.folder import run_folder
from rtmeg.jobs.job import Job
from rtmeg.runtime.day.desk import Desk
from rtmeg.runtime.hub import Hub
from rtmeg.runtime.plan import Plan
from rtmeg.runtime.protocol import ACQUISITION
from rtmeg.runtime.supervisor import Listener, Supervisor
from rtmeg.transport.messages import Command

STOP_SIGNALS = [
    getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, n)
]


@contextmanager
def on_stop_signal(action: Callable[[], None]) -> Iterator[None]:
    """Call `action` on Ctrl-C or a request to terminate. Under `nohup`, a hang-up stays ignored."""
    wanted = [
        s for s in STOP_SIGNALS if s.name != "SIGHUP" or signal.getsignal(s) != signal.SIG_IGN
    ]
    before = {number: signal.signal(number, lambda *_: action()) for number in wanted}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def run_live(
    job: Job,
    out: Path | None,
    window: bool,
    listener: Listener,
    desk: Desk | None = None,
    orders: deque[Command] | None = None,
) -> None:
    """Run until the source ends or the user stops it. Raises `InputError` if something was lost.

    `orders` are commands that another thread adds.
    """
    if out:
        out = out.absolute()
        run_folder.check_unused(out)
    problems: list[str] = []
    with Hub(job.given.network) as hub:
        listener(f"Results at {hub.public_address}")
        for part in count(1):
            folder = out / f"part-{part}" if out and part > 1 else out
            supervisor = Supervisor(Plan(job, folder, window, part, desk), hub, listener, orders)
            with on_stop_signal(supervisor.ending.interrupt):
                supervisor.run()
            problems += supervisor.problems()
            if supervisor.going:
                listener(supervisor.journal.totals(supervisor.stages))
            if not supervisor.changed:
                break
            listener(
                "The device's channels, rate or head position have changed; a new part begins."
            )
            if job.duration and supervisor.plan.array:
                streamed = supervisor.stages[ACQUISITION].sample / supervisor.plan.array.sfreq
                job = job.model_copy(update={"duration": job.duration - streamed})
    if problems:
        raise InputError("The run ended with faults: " + " ".join(problems))
