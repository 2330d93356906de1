"""Appends a stream to its FIF file. It skips nothing, and outlasts a full disk."""

import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rtmeg.fif.writer import FifWriter, fif_header
from rtmeg.folder import run_folder
from rtmeg.runtime.link import Link
from rtmeg.runtime.protocol import CLEANED, RAW, RECORDER
from rtmeg.runtime.stream_client import StreamClient
from rtmeg.runtime.tasks import Task
from rtmeg.stream.block import Block

_WRITE_SECONDS = 0.06
_SYNC_SECONDS = 0.5
_RETRY_SECONDS = 0.5


def run(link: Link) -> None:
    task = link.assignment(Task)
    config, array = task.config, task.array
    assert task.folder
    topic, name = (
        (RAW, run_folder.ACQUIRED) if link.name == RECORDER else (CLEANED, run_folder.CLEANED)
    )
    header = fif_header(array)
    folder = Path(task.folder)
    if link.contact.out:
        folder = Path(link.contact.out) / (f"part-{task.part}" if task.part > 1 else "")
        if not task.resume:
            run_folder.check_space(folder, 8 * len(array) * array.sfreq, 60)
        folder.mkdir(parents=True, exist_ok=True)
    link.sfreq = array.sfreq
    link.ready(task.resume.sample if task.resume else 0)
    link.wait_to_go()
    writer = FifWriter(folder / name, header, round(1e6 * config.record.split_mb))
    threading.Thread(target=_keep_synced, args=(link, writer), daemon=True).start()
    try:
        _record(link, StreamClient(link, topic, array, writer.position), writer)
    finally:
        writer.close()
    link.done()


def _record(link: Link, client: StreamClient, writer: FifWriter) -> None:
    # While the disk is full, the same loss is found again at each try, only longer.
    losses: dict[int, int] = {}
    client.on_loss = losses.__setitem__
    for blocks in client:
        try:
            for event in (event for block in blocks for event in block.events):
                if (event.kind, event.source) == ("seam", "replay"):  # a seek or a loop
                    writer.end_annotations(event.sample)
            for start, data in _joined(blocks):
                writer.append(start, data)
            if link.name != "recorder":
                writer.mark_bad(name for b in blocks if b.operator for name in b.operator.bads)
            while losses and blocks:
                client.announce_loss(*losses.popitem())
        except OSError as error:
            link.alarm(f"NOT RECORDING: cannot write {writer.path}: {error.strerror}.")
            if link.directive.finish:
                link.report.incomplete = True
                return
            # What could not be written is fetched again, for as long as the ring holds it.
            client.rewind(writer.position)
            time.sleep(_RETRY_SECONDS)
            continue
        if blocks:
            link.alarm(None)
            link.latencies.append(link.now() - blocks[0].arrived)
        link.progress.sample = writer.position
        if client.position >= client.newest and not client.ended:
            time.sleep(_WRITE_SECONDS)


def _joined(blocks: list[Block]) -> Iterator[tuple[int, np.ndarray]]:
    """Runs of consecutive blocks, each as its first index and its samples."""
    first = 0
    for last, block in enumerate(blocks, 1):
        if last == len(blocks) or blocks[last].start != block.stop:
            yield blocks[first].start, np.hstack([b.data for b in blocks[first:last]])
            first = last


def _keep_synced(link: Link, writer: FifWriter) -> None:
    """On a thread, so that a slow disk does not hold back the next write."""
    while True:
        time.sleep(_SYNC_SECONDS)
        try:
            writer.sync()
            link.progress.free = run_folder.free_bytes(writer.path.parent)
            if not writer.path.exists() and writer.position:
                raise FileNotFoundError(2, "the file was moved or deleted")
            link.report.disk_alarm = None
        except OSError as error:
            link.report.disk_alarm = f"{writer.path} may not be safe on disk: {error.strerror}."
