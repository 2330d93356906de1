"""Publishes a stream of blocks, and serves what a consumer missed from a ring."""

import itertools
import threading
import time
from weakref import WeakKeyDictionary, WeakValueDictionary

import zmq

from rtmeg.runtime.link import Link
from rtmeg.runtime.ring import Ring
from rtmeg.sensors.operator import Factor, Operator
from rtmeg.stream.block import Block
from rtmeg.transport.lanes import LaneServer, give_way
from rtmeg.transport.payloads import (
    Parts,
    checked,
    encode_block,
    encode_factor,
    encode_sequel,
    joined,
)
from rtmeg.transport.sockets import send, waiting
from rtmeg.transport.wire import MalformedMessage, Message, decode, encode
from rtmeg.types import Json

QUEUE = 256
_LARGEST_VALUES = 1 << 17  # per message
# After a larger message the reader would keep the core for so long that this stage fell behind.
_SMALL_BYTES = 1 << 17


def lane_name(link: Link, ports: list[int], patient: bool) -> str | None:
    """Of the stream that is served on these ports. `patient` readers are served last."""
    return None if link.sockets.keys else f"stream/{ports}/{'last' if patient else 'first'}"


class _Outlet:
    """A publishing socket that knows whether anyone listens, so that nothing is packed in vain."""

    def __init__(self, link: Link, topic: bytes) -> None:
        self.socket, self._topic = link.sockets.open(zmq.XPUB, QUEUE), topic
        self._subscriptions: set[bytes] = set()  # that match the topic

    def is_heard(self) -> bool:
        while frames := waiting(self.socket):
            change, prefix = frames[0][:1], frames[0][1:]
            if change == b"\0":
                self._subscriptions.discard(prefix)
            elif self._topic.startswith(prefix):
                self._subscriptions.add(prefix)
        return bool(self._subscriptions)


class StreamServer:
    """`publish` never waits for a consumer.

    A block names its operator's factors by number. Each factor is sent once, and can be asked
    for as long as the ring holds a block that uses it. Stages are served first, most blocks
    without a JSON header; the hub's subscribers get every block in the public format.
    """

    def __init__(
        self, link: Link, topic: str, n_channels: int, ring: Ring, operator: Operator | None = None
    ) -> None:
        self.topic, self.ring, self._link = topic, ring, link
        self._most = max(1, _LARGEST_VALUES // n_channels)
        self._ended = False
        self._numbers: WeakKeyDictionary[Factor, int] = WeakKeyDictionary()
        self._factors: WeakValueDictionary[int, Factor] = WeakValueDictionary()
        self._next_number = itertools.count(time.time_ns() // 1000)  # unique across restarts
        sockets, contact = link.sockets, link.contact
        self._stages, self._hub = _Outlet(link, b""), _Outlet(link, topic.encode())
        self._requests = sockets.open(zmq.ROUTER, 16)
        self.ports = [
            sockets.bind(s, contact.listen) for s in (self._stages.socket, self._requests)
        ]
        self._lanes = [LaneServer(lane_name(link, self.ports, p), QUEUE) for p in (False, True)]
        sockets.connect(self._hub.socket, contact.host, link.hub_port)
        self._operator: Operator | None = None
        self._announced: Operator | None = None
        self._operator_fields: Json = {}
        self._unchanged_at: int | None = None  # where a block would follow with the same operator
        self._set_operator(operator)
        threading.Thread(target=self._serve, daemon=True).start()

    def publish(self, block: Block) -> None:
        self._set_operator(block.operator)
        for start in range(block.start, block.stop, self._most):
            piece = block.cut(start, start + self._most)
            if start == self._unchanged_at and not piece.events:
                self._push(encode_sequel(piece))
            else:
                self._push(joined(encode_block(self.topic, piece, self._operator_fields)))
            self.ring.write(piece)
            self._unchanged_at = piece.stop
            if self._hub.is_heard():
                send(self._hub.socket, encode_block(self.topic, piece, self._operator_fields))

    def _push(self, parts: Parts) -> None:
        for lanes in self._lanes:
            if lanes.readers:
                lanes.send(*parts)
                if len(parts[-1]) <= _SMALL_BYTES:
                    give_way()
        if self._stages.is_heard():
            send(self._stages.socket, [b"".join(parts)])

    def refill(self, block: Block) -> None:
        """Hold, for whoever asks, a block that an earlier process has already published."""
        self._set_operator(block.operator)
        self.ring.write(block)

    def end(self) -> None:
        self._ended = True
        self._push(joined(encode("_ended", {})))

    def announce(self, operator: Operator) -> None:
        """Send an operator ahead of the first block that has it, so that readers can get ready."""
        if operator is not self._announced:
            self._announced = operator
            self._push(joined(encode("_coming", self._introduce(operator))))

    def _set_operator(self, operator: Operator | None) -> None:
        if operator is not self._operator:
            self._operator_fields = self._introduce(operator)
            self._operator, self._announced, self._unchanged_at = operator, operator, None

    def _introduce(self, operator: Operator | None) -> Json:
        """Send its new factors, and return the fields that name it."""
        for factor in operator.factors if operator else ():
            if factor not in self._numbers:
                self._numbers[factor] = number = next(self._next_number)
                self._factors[number] = factor
                self._push(joined(encode_factor(number, factor)))
        return self._fields(operator)

    def _fields(self, operator: Operator | None) -> Json:
        if operator is None:
            return {}
        fields = {"factors": [self._numbers[f] for f in operator.factors], "bads": operator.bads}
        return fields | ({"pose": operator.pose} if operator.pose else {})

    def _serve(self) -> None:
        while True:
            peer, *frames = self._requests.recv_multipart()
            try:
                with checked():
                    send(self._requests, [peer, *self._answer(decode(frames))])
            except MalformedMessage:
                self._link.dropped += 1

    def _answer(self, request: Message) -> list[bytes]:
        if request.topic == "_factor":
            factor = self._factors.get(request["id"])
            return encode_factor(request["id"], factor) if factor else encode("_unknown", {})
        if request.topic == "_operator":
            return encode("_operator", self._operator_fields)
        ended = self._ended  # read first: if set, the ring is complete
        block = self.ring.read(int(request["start"]), min(self._most, max(1, int(request["most"]))))
        if block is None:
            return encode("_current", {"ended": ended})
        return encode_block(
            self.topic, block, self._fields(block.operator) | {"newest": self.ring.stop}
        )
