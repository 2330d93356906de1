"""Cleans the raw stream without losing a sample, and serves the result."""

from contextlib import suppress

from rtmeg.clean.shielding import ShieldingMeter
from rtmeg.config.model import Config
from rtmeg.errors import InputError
from rtmeg.outputs.relay import StreamRelay
from rtmeg.pipeline.cleaning import build_chain
from rtmeg.runtime.link import Link
from rtmeg.runtime.ring import Ring, ring_capacity
from rtmeg.runtime.stream_client import StreamClient
from rtmeg.runtime.stream_server import StreamServer
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import CLEANING, Flag, Result


def run(link: Link) -> None:
    task = link.assignment()
    config, array = Config.model_validate(task["config"]), SensorArray.from_json(task["array"])
    chain, resume = build_chain(config, array), task["resume"]
    position, warm_at = 0, 0
    if resume:
        position = resume["sample"]
        warm_at = resume["emitted"] + chain.memory
        with suppress(InputError):
            chain.set_bads(resume["bads"])
    ring = Ring(len(array), ring_capacity(array, config.runtime.ring / 2), position)
    server = StreamServer(link, "clean", len(array), ring, chain.operator)
    client, meter = StreamClient(link, "raw", array, position), ShieldingMeter(array)
    relay = StreamRelay(config.outputs, chain.output)
    sent = resume["emitted"] if resume else 0
    link.sfreq = array.sfreq
    link.tell("_described", {"array": chain.output.to_json()})
    link.ready(ports=server.ports, sample=position, lines=[step.describe() for step in chain.steps])
    link.wait(lambda: link.directive.get("go"))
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
                    server.publish(fresh)
                    relay.send(fresh, block.stop, link.now() - block.arrived)
                link.latencies.append(link.now() - block.arrived)
                link.publish(
                    Result.of_event(e) for e in cleaned.events if e.source.startswith(CLEANING)
                )
                meter.add(block, cleaned)
            link.report.update(sample=block.stop, bads=chain.operator.bads)
        measuring = client.position >= measured + array.sfreq
        if chain.due or measuring:
            client.rest()
            chain.catch_up()
            server.announce(chain.operator)
        if measuring:
            link.report["shielding"], measured = meter.db(), client.position
    server.end()
    link.update(shielding=meter.db())
    link.done()
