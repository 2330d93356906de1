"""Cleans the raw stream without losing a sample, and serves the result."""

from contextlib import suppress
from pathlib import Path

from rtmeg.clean.shielding import ShieldingMeter
from rtmeg.errors import InputError
from rtmeg.jobs.cleaning import build_chain
from rtmeg.outputs.relay import StreamRelay
from rtmeg.runtime.link import Link
from rtmeg.runtime.protocol import CHECKPOINT, CLEANED, OUTPUT, RAW
from rtmeg.runtime.ring import Ring, ring_capacity
from rtmeg.runtime.stages.witness import Witness
from rtmeg.runtime.stream_client import StreamClient
from rtmeg.runtime.stream_server import StreamServer
from rtmeg.runtime.tasks import Output, Task
from rtmeg.stream.block import CLEANING, Flag, Result
from rtmeg.transport.payloads import pack_arrays, unpack_arrays


def run(link: Link) -> None:
    task = link.assignment(Task)
    config, array, resume = task.config, task.array, task.resume
    chain = build_chain(config, array, Path(task.before) if task.before else None, bool(resume))
    position, warm_at = 0, 0
    if resume:
        position, link.progress.run = resume.sample, resume.run
        warm_at = resume.emitted + chain.memory
        with suppress(InputError):
            chain.set_bads(resume.bads)
        if link.checkpoint is not None:
            chain.restore(unpack_arrays(link.checkpoint))
    ring = Ring(len(array), ring_capacity(array, config.runtime.ring / 2, task.preview), position)
    witness = Witness(link, array, ring)
    server = StreamServer(link, CLEANED, len(array), ring, chain.operator)
    client, meter = StreamClient(link, RAW, array, position), ShieldingMeter(array)
    relay = StreamRelay(config.outputs, chain.output)
    sent = resume.emitted if resume else 0
    link.sfreq = array.sfreq
    link.tell(OUTPUT, Output(chain.output))
    link.report.ports, link.progress.bads = server.ports, chain.operator.bads
    link.progress.lines = [step.describe() for step in chain.steps]
    link.ready(position)
    link.wait_to_go()
    measured = position
    for blocks in client:
        for block in blocks:
            for cleaned in chain.process(block):
                if cleaned.start < warm_at:
                    cleaned.flags |= Flag.WARMUP.value
                if cleaned.start < sent:
                    server.refill(cleaned.cut(cleaned.start, sent))
                if cleaned.stop > sent:
                    fresh = cleaned.cut(sent, cleaned.stop)
                    relay.send(fresh, block.stop, link.now() - block.arrived)
                    server.publish(fresh)
                link.latencies.append(link.now() - block.arrived)
                link.publish(
                    Result.of_event(e) for e in cleaned.events if e.source.startswith(CLEANING)
                )
                meter.add(block, cleaned)
            link.publish(r for r in chain.take_results() if r.sample + 1 >= sent)
            link.progress.sample, link.progress.bads = block.stop, chain.operator.bads
        measuring = client.position >= measured + array.sfreq
        if chain.due or measuring:
            client.rest()
            chain.catch_up()
            while chain.due and not client.rest(0):
                chain.catch_up()
            server.announce(chain.operator)
            if checkpoint := chain.new_checkpoint():
                link.tell(CHECKPOINT, data=pack_arrays(checkpoint))
        if measuring:
            link.report.shielding, measured = meter.db(), client.position
        witness.attend()
        if blocks:
            client.rehearse(chain.rehearse)
    server.end()
    witness.finish()
    link.report.shielding = meter.db()
    link.done()
