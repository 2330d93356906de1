"""Lanes, and a subscriber's early copies, with the test as both the stage and the hub."""

import socket
import sys
import uuid

import pytest
import zmq

import rtmeg
from rtmeg.transport.early import EarlySender
from rtmeg.transport.lanes import Lane, LaneServer
from rtmeg.transport.sockets import Sockets, send
from rtmeg.transport.wire import encode
from tests.support.running import PATIENCE, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has lanes")


def joined(queue):
    name = uuid.uuid4().hex
    server, lane = LaneServer(name, queue), Lane.join(name)
    wait_until(lambda: server.readers)
    return server, lane


def test_messages_of_any_size_arrive_whole_and_in_order():
    server, lane = joined(queue=8)
    messages = [bytes([n]) * size for n, size in enumerate((1, 3_000_000, 70_000, 5, 900_000))]
    for message in messages:
        server.send(message[:3], message[3:])
    assert [lane.receive() for _ in messages] == messages
    assert not lane.wait()
    lane.close()


def test_a_reader_that_does_not_read_loses_whole_messages_and_holds_nobody_up():
    server, lane = joined(queue=4)
    for number in range(200):
        server.send(bytes([number]) * 50_000)
    kept = []
    while b"end" not in kept:
        if lane.wait(20):
            kept.append(lane.receive())
        else:
            server.send(b"end")
    numbers = [message[0] for message in kept[:-1]]
    assert 4 <= len(numbers) < 12 and numbers == sorted(set(numbers))
    assert kept[:-1] == [bytes([number]) * 50_000 for number in numbers]
    lane.close()
    wait_until(lambda: server.send(b"gone") or not server.readers)


@pytest.mark.parametrize("last_words", [b"", b"\x09\0\0\0half", b"\xff\xff\xff\xff"])
def test_a_lane_closes_when_its_server_dies_or_talks_nonsense(last_words):
    ours, theirs = socket.socketpair()
    lane = Lane(ours)
    with theirs:
        theirs.sendall(last_words)
    assert (lane.wait(), lane.receive(), lane.wait()) == (True, b"", False)


def test_a_name_that_is_taken_or_too_long_gives_no_lane():
    name = uuid.uuid4().hex
    assert Lane.join(name) is None
    first, second = LaneServer(name, 1), LaneServer(name, 1)
    lane = Lane.join(name)
    assert wait_until(lambda: first.readers) and not second.readers
    assert not LaneServer(name * 9, 1).readers and Lane.join(name * 9) is None
    lane.close()


class Run:
    def __init__(self):
        self.sockets = Sockets()
        self.hub = self.sockets.open(zmq.XPUB)
        address = f"tcp://127.0.0.1:{self.sockets.bind(self.hub)}"
        self.stage = EarlySender(address, "dipole")
        self.subscription = rtmeg.subscribe("dipole", address=address)
        assert {self.hub.recv(), self.hub.recv()} == {b"\1dipole", b"\1end"}
        self.early(0)
        self.late(0)
        assert self.hear() == 0
        wait_until(lambda: self.stage._lanes.readers)

    def early(self, *samples):
        for sample in samples:
            self.stage.send(encode("dipole", {"sample": sample, "age": 0.0}))

    def late(self, *samples, age=0.0):
        for sample in samples:
            send(self.hub, encode("dipole", {"sample": sample, "age": age}))

    def hear(self):
        return self.subscription.receive(PATIENCE)["sample"]

    def rest(self):
        send(self.hub, encode("end", {}))
        return [message["sample"] for message in self.subscription]


@pytest.fixture
def run():
    yield (run := Run())
    run.sockets.close()


def test_a_result_comes_before_the_hub_has_it_and_only_once(run):
    run.early(1, 2, 2)
    assert [run.hear(), run.hear(), run.hear()] == [1, 2, 2]
    run.late(1, 2, 2, 3)
    assert run.rest() == [3]
    with pytest.raises(rtmeg.InputError, match="closed"):
        run.hear()


def test_an_early_copy_that_comes_late_is_left_out(run):
    run.late(1, 2)
    assert [run.hear(), run.hear()] == [1, 2]
    run.early(1, 2, 3)
    assert run.hear() == 3
    run.late(3)
    assert run.rest() == []


def test_an_early_copy_never_overtakes_a_result_that_had_none(run):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run.stage._lanes, "readers", [])
        run.early(1)
    run.early(2)
    assert run.subscription.receive(0.02) is None
    run.late(1, 2)
    assert run.rest() == [1, 2]


def test_a_result_that_a_restarted_stage_makes_again_does_not_repeat(run):
    run.early(1)
    assert run.hear() == 1
    run.late(1, 2, age=3.0)
    assert run.rest() == [2]


def test_what_the_hub_drops_for_a_slow_subscriber_stops_nothing(run):
    run.early(1, 2)
    assert [run.hear(), run.hear()] == [1, 2]
    run.late(4)
    assert run.hear() == 4
    run.early(3, 4, 5)
    assert run.hear() == 5
    assert run.rest() == []
