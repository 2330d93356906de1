"""A stream's server and client on loopback, with the test in the hub's place."""

import time
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

from rtmeg import Block, Event, SensorArray
from rtmeg.runtime.protocol import Directive, Server
from rtmeg.runtime.ring import Ring
from rtmeg.runtime.stream_client import StreamClient
from rtmeg.runtime.stream_server import StreamServer
from rtmeg.sensors.operator import Factor, Operator
from rtmeg.transport.sockets import LOOPBACK, Sockets, waiting
from rtmeg.transport.wire import decode
from tests.support.running import wait_until


class Stream:
    def __init__(self):
        sockets = Sockets()
        self.hub = sockets.open(zmq.SUB)
        self.link = link = SimpleNamespace(
            name="dipole",
            sockets=sockets,
            contact=SimpleNamespace(host=LOOPBACK, listen=LOOPBACK),
            hub_port=sockets.bind(self.hub),
            now=time.time,
            tick=lambda: None,
            dropped=0,
        )
        self.server = StreamServer(link, "clean", 2, Ring(2, 100_000))
        link.directive = Directive(streams={"clean": Server(None, self.server.ports, None)})
        self.client = StreamClient(link, "clean", SensorArray.create(["A", "B"], 1000.0), 0)

    def publish(self, operator=None, events=(), flags=0):
        start = self.server.ring.stop
        data = np.arange(start, start + 3) * np.array([[1.0], [-1.0]])
        self.server.publish(Block(start, data, events, flags, operator, time.time()))

    def receive(self):
        blocks = []
        while self.client.position < self.server.ring.stop:
            blocks += self.client.receive()
        return blocks

    def connect(self, operator):
        """Stream until blocks reach the client by being pushed."""
        self.client.operator()
        wait_until(lambda: self.publish(operator) or self.client._pushes.wait())
        self.receive()


def scaling(gain):
    both = np.arange(2)
    return Operator((Factor(both, both, gain * np.eye(2), np.eye(2), False),))


def gains(blocks):
    return [b.operator.factors[0].left[0, 0] for b in blocks for _ in range(b.start, b.stop)]


@pytest.fixture(params=["lanes", "ZeroMQ alone"], autouse=True)
def transport(request, monkeypatch):
    if request.param != "lanes":
        monkeypatch.setattr("rtmeg.transport.lanes._AVAILABLE", False)


@pytest.mark.parametrize("missed", [False, True])
def test_every_sample_keeps_its_operator_flags_and_events(missed):
    stream, first, second = Stream(), scaling(2), scaling(3)
    stream.connect(first)
    start = stream.client.position
    marker = Event(start + 10, "marker", "here")
    stream.publish(second)
    if missed:  # the only block that named the new operator
        while stream.client._pushes.wait(200):
            stream.client._pushes.receive()
    stream.publish(second)
    stream.publish(second, flags=4)
    stream.publish(second, (marker,))
    stream.publish(first)
    stream.publish(first)
    blocks = stream.receive()
    assert gains(blocks) == [3] * 12 + [2] * 6
    assert np.hstack([b.data for b in blocks])[1].tolist() == list(range(-start, -start - 18, -1))
    assert [(b.start, b.stop) for b in blocks if b.flags] == [(start + 6, start + 9)]
    assert [event for b in blocks for event in b.events] == [marker]


def test_an_announced_operator_has_the_very_factors_of_its_first_block():
    stream, first, second = Stream(), scaling(2), scaling(3)
    stream.connect(first)
    stream.server.announce(second)
    coming = wait_until(lambda: stream.client.receive() or stream.client.coming)
    stream.publish(first)
    stream.publish(second)
    blocks = stream.receive()
    assert gains(blocks) == [2] * 3 + [3] * 3 and stream.client.coming is None
    assert blocks[-1].operator.factors[0] is coming.factors[0]


def test_a_client_that_jumps_ahead_does_not_keep_its_old_operator():
    stream, second = Stream(), scaling(3)
    stream.connect(scaling(2))
    stream.publish(second)
    stream.client.position += 3
    stream.publish(second)
    assert gains(stream.receive()) == [3] * 3


def test_subscribers_get_the_public_format_whenever_they_join():
    stream = Stream()
    for prefix in ("clean", "", "clean"):
        stream.hub.subscribe(prefix)
        first = decode(wait_until(lambda: stream.publish() or waiting(stream.hub, 20)))
        stream.publish()
        starts = [first["start"]]
        while starts[-1] + 3 < stream.server.ring.stop:
            starts.append(decode(waiting(stream.hub, 10_000))["start"])
        assert starts == list(range(first["start"], stream.server.ring.stop, 3))
        assert first.data[0].tolist() == [first["start"] + n for n in range(3)]
        stream.hub.unsubscribe(prefix)
