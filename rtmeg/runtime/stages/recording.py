"""Appends a stream to its FIF file. It skips nothing, and outlasts a full disk."""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtmeg.fif.header_process import header_maker
from rtmeg.fif.writer import SAMPLE_TYPE, FifWriter
from rtmeg.folder import run_folder
from rtmeg.runtime.link import Link
from rtmeg.runtime.protocol import CLEANED, RAW, RECORDER
from rtmeg.runtime.stages.run_edges import await_run, batches_of_run, end_run, save_lead_in
from rtmeg.runtime.stream_client import StreamClient
from rtmeg.runtime.tasks import Task
from rtmeg.stream.block import Block

_WRITE_SECONDS = 0.06
_SYNC_SECONDS = 0.5
_RETRY_SECONDS = 0.5


def run(link: Link) -> None:
    with header_maker() as make_header:
        task = link.assignment(Task)
        array = replace(task.array, annotations=(), first_sample=0) if task.preview else task.array
        header = make_header(array)
    if link.contact.out:
        if not task.resume:
            run_folder.check_space(Path(link.contact.out), 8 * len(array) * array.sfreq, 60)
        Path(link.contact.out).mkdir(parents=True, exist_ok=True)
    link.sfreq, link.progress.run = array.sfreq, task.resume.run if task.resume else 0
    link.ready(task.resume.sample if task.resume else 0)
    link.wait_to_go()
    topic = RAW if link.name == RECORDER else CLEANED
    if task.folder:
        with _writing(link, task, Path(task.folder), header) as writer:
            client = StreamClient(link, topic, array, writer.position)
            _record(link, client, client, writer, 0)
    while task.preview and (wanted := await_run(link)):
        assert wanted.start is not None
        client = StreamClient(link, topic, array, wanted.first)
        with closing(client), _writing(link, task, Path(wanted.folder), header) as writer:
            if link.name == RECORDER and not writer.position:
                save_lead_in(link, client, wanted, writer.path.parent, header)
            client.rewind(wanted.start + writer.position)
            link.latencies.begin()
            _record(link, client, batches_of_run(link, client), writer, wanted.start)
        end_run(link, wanted.start + writer.position)
    link.done()


@contextmanager
def _writing(link: Link, task: Task, folder: Path, header: bytes) -> Iterator[FifWriter]:
    if link.contact.out:  # on another host, with the supervisor's names for runs and parts
        parted = folder.name.startswith("part-") if task.preview else task.part > 1
        names = folder.parts[len(folder.parts) - task.preview - parted :]
        folder = Path(link.contact.out, *names)
        folder.mkdir(parents=True, exist_ok=True)
    name = run_folder.ACQUIRED if link.name == RECORDER else run_folder.CLEANED
    writer = FifWriter(folder / name, header, round(1e6 * task.config.record.split_mb))
    closed = threading.Event()
    threading.Thread(target=_keep_synced, args=(link, writer, closed), daemon=True).start()
    try:
        yield writer
    finally:
        closed.set()
        writer.close()


def _record(
    link: Link, client: StreamClient, batches: Iterable[list[Block]], writer: FifWriter, origin: int
) -> None:
    """The file's first sample is the stream's `origin`."""
    # While the disk is full, the same loss is found again at each try, only longer.
    losses: dict[int, int] = {}
    client.on_loss = losses.__setitem__
    for blocks in batches:
        try:
            for event in (event for block in blocks for event in block.events):
                if (event.kind, event.source) == ("seam", "replay"):  # a seek or a loop
                    writer.end_annotations(event.sample)
            for start, data in _joined(blocks):
                writer.append(start - origin, data)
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
            client.rewind(origin + writer.position)
            time.sleep(_RETRY_SECONDS)
            continue
        if blocks:
            link.alarm(None)
            link.latencies.append(link.now() - blocks[0].arrived)
        link.progress.sample = origin + writer.position
        if client.position >= client.newest and not client.ended:
            time.sleep(_WRITE_SECONDS)
    while losses:
        client.announce_loss(*losses.popitem())


def _joined(blocks: list[Block]) -> Iterator[tuple[int, np.ndarray]]:
    """Runs of consecutive blocks, each as its first index and its samples, laid out as on disk."""
    first = 0
    for last, block in enumerate(blocks, 1):
        if last == len(blocks) or blocks[last].start != block.stop:
            start = blocks[first].start
            data = np.empty((len(block.data), block.stop - start), SAMPLE_TYPE, order="F")
            for part in blocks[first:last]:
                data[:, part.start - start : part.stop - start] = part.data
            yield start, data
            first = last


def _keep_synced(link: Link, writer: FifWriter, closed: threading.Event) -> None:
    """On a thread, so that a slow disk does not hold back the next write."""
    while not closed.wait(_SYNC_SECONDS):
        try:
            writer.sync()
            link.progress.free = run_folder.free_bytes(writer.path.parent)
            if not writer.path.exists() and writer.position:
                raise FileNotFoundError(2, "the file was moved or deleted")
            link.report.disk_alarm = None
        except OSError as error:
            link.report.disk_alarm = f"{writer.path} may not be safe on disk: {error.strerror}."
