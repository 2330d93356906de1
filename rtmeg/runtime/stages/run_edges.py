"""Where a recorder begins and ends a run under `--preview`."""

import time
from collections.abc import Iterator
from contextlib import closing
from math import inf
from pathlib import Path

from rtmeg.fif.writer import FifWriter
from rtmeg.folder.before import BEFORE, LEAD_IN
from rtmeg.runtime.link import BEAT_SECONDS, Link
from rtmeg.runtime.protocol import RECORDER, Run
from rtmeg.runtime.stream_client import StreamClient
from rtmeg.stream.block import Block


def await_run(link: Link) -> Run | None:
    """The next run, once it has a start. None when there will be no more."""
    while True:
        finishing, run = link.directive.finish, link.next_run()
        if run and run.start is not None:
            return run
        if finishing and not run:
            return None
        link.pause()


def save_lead_in(link: Link, client: StreamClient, run: Run, folder: Path, header: bytes) -> None:
    """Copy it from the ring. The run comes first: if this fails, only the replay is the poorer."""
    assert run.start is not None
    client.on_loss = lambda start, length: None
    try:
        (folder / BEFORE).mkdir(exist_ok=True)
        with closing(FifWriter(folder / BEFORE / LEAD_IN, header)) as writer:
            while client.position < run.start and not client.ended:
                link.tick()
                for block in client.receive():
                    if block.start < run.start:
                        writer.append(block.start - run.first, block.cut(0, run.start).data)
    except OSError as error:
        message = f"The samples before this run were not all saved, so a replay may differ: {error.strerror}."
        link.announce(run.start, "warning", message)


def batches_of_run(link: Link, client: StreamClient) -> Iterator[list[Block]]:
    """The stream until the run ends. The supervisor's index lags, so the recorder goes on a little."""
    told = inf
    for blocks in client:
        run = link.next_run()
        while link.name != RECORDER and run and run.stop is not None and run.end is None:
            link.pause()  # for the recorder's last word
            run = link.next_run()
        if run is None:
            return
        if run.stop is None:
            yield blocks
            continue
        limit, told = run.latest if run.end is None else run.end, min(told, time.monotonic())
        yield [block.cut(0, limit) for block in blocks if block.start < limit]
        current = client.position >= max(run.stop, client.newest)
        waited = run.end is None and time.monotonic() > told + BEAT_SECONDS
        if client.position >= limit or (current and waited):
            return


def end_run(link: Link, written: int) -> None:
    """Say where the run ended. The alarms about its file end with it."""
    if run := link.next_run():
        link.alarm(link.report.alarm if link.report.incomplete else None)
        link.report.disk_alarm = None
        link.progress.end = max(written, run.stop or 0)
        link.progress.run = run.number
        link.beat_now()
