"""Receives a stream in order and without repeats, fetching from its ring whatever was missed."""

import time
from collections.abc import Callable, Iterator

import zmq

from rtmeg import clock
from rtmeg.runtime.link import Link
from rtmeg.runtime.protocol import RECORDERS, Server
from rtmeg.runtime.rehearsals import Rehearsals
from rtmeg.runtime.stream_server import QUEUE, lane_name
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Factor, Operator
from rtmeg.stream.block import Block
from rtmeg.transport.lanes import Lane
from rtmeg.transport.payloads import checked, decode_block, decode_factor, decode_joined
from rtmeg.transport.sockets import Inlet, send
from rtmeg.transport.wire import MalformedMessage, Message, decode, encode
from rtmeg.types import Json

_IDLE_MS, _REST_MS = 50, 2
_REQUEST_SECONDS = 2.0
_FETCH_SECONDS = 0.25
# Behind a block this fresh there is no backlog, and looking for one would only delay it.
_FRESH_SECONDS = 0.003


class _Unanswered(Exception):
    """The server did not give what was asked; it is asked again later."""


class StreamClient:
    """Follows `topic` from index `position`. `newest` is how far the stream is known to have got."""

    def __init__(self, link: Link, topic: str, array: SensorArray, position: int) -> None:
        self.topic, self.position, self.newest = topic, position, position
        self.ended = False
        self.coming: Operator | None = None  # announced ahead of its first block
        self.on_loss: Callable[[int, int], None] = self.announce_loss
        self.interrupt: Callable[[], object] = lambda: False
        self._link, self._array, self._n_channels = link, array, len(array)
        self._server: Server | None = None
        self._pushes: Lane | Inlet | None = None
        self._requests: zmq.Socket | None = None
        self._behind = True
        self._rehearsals, self._received = Rehearsals(self.rest), 0.0
        self._operator_known_at: int | None = None  # the end of this server's last block
        self._factors: dict[int, Factor] = {}
        self._operator: tuple[object, Operator | None] = (None, None)

    def __iter__(self) -> Iterator[list[Block]]:
        """Batches of blocks, some of them empty, until the stream has ended or `interrupt` says so."""
        while not (self.ended or self.interrupt()):
            self._link.tick()
            yield self.receive()

    def operator(self) -> Operator:
        """The stream's operator as it is now."""
        while True:
            self._link.tick()
            self._follow_directory()
            self._operator_known_at = None
            try:
                return self._operator_of(self._ask("_operator", {}).header) or Operator()
            except (_Unanswered, MalformedMessage):
                time.sleep(_IDLE_MS / 1000)

    def rest(self, milliseconds: int = _REST_MS) -> bool:
        """Leave the cores to the later stages for a moment. True if there is more to receive."""
        return not self._pushes or self._behind or self._pushes.wait(milliseconds)

    def rehearse(self, work: Callable[[], object] | None) -> None:
        """After a batch of blocks: do `work`, if there is any, just before the next one is due."""
        self._rehearsals.hold(self._received, work)

    def rewind(self, position: int) -> None:
        """Ask for the samples from `position` again."""
        self.position, self._behind, self.ended = position, True, False

    def receive(self) -> list[Block]:
        """The blocks that have come, waiting briefly if there are none."""
        blocks: list[Block] = []
        try:
            if self._pushes and not self._behind:
                # Silence may mean that the last blocks were dropped on the way.
                self._behind = not self._pushes.wait(_IDLE_MS)
            self._drain(blocks, self._pushes is not None and not self._behind)
            if not blocks:
                self._follow_directory()
                if self._behind:
                    self._fetch(blocks)
        except MalformedMessage:
            self._link.dropped += 1
        except _Unanswered:
            self._behind = True
            self.ended = not blocks and self.topic in self._link.directive.closed
            time.sleep(_IDLE_MS / 1000)
        self._received = clock.monotonic()
        return blocks

    def _drain(self, blocks: list[Block], ready: bool) -> None:
        """`ready` says that a message is known to wait."""
        for _ in range(2 * QUEUE):
            if not (self._pushes and (ready or self._pushes.wait())):
                return
            ready, frame = False, self._pushes.receive()
            pushed = decode_joined(frame, self._n_channels) if frame else None
            if isinstance(pushed, Block):
                self._take_sequel(pushed, blocks)
            elif pushed:
                self._take_message(pushed, blocks)
            if blocks and abs(self._link.now() - blocks[-1].arrived) < _FRESH_SECONDS:
                return

    def _take_sequel(self, block: Block, blocks: list[Block]) -> None:
        """Its operator is known only from the block before; without that one, it is fetched."""
        stop = block.stop
        if block.start == self.position == self._operator_known_at:
            block.operator = self._operator[1]
            blocks.append(block)
            self.position = self._operator_known_at = stop
        self.newest, self._behind = max(self.newest, stop), stop > self.position

    def _take_message(self, message: Message, blocks: list[Block]) -> None:
        if message.topic == "_factor":
            number, self._factors[number] = decode_factor(message)
        elif message.topic == "_coming":
            self.coming = self._described(message.header)
        elif message.topic == "_ended":
            self._behind = True
        else:
            block = decode_block(message, self._n_channels)
            self.newest = max(self.newest, block.stop)
            self._behind = self._missed_before(block)
            if not self._behind:
                self._accept(block, message.header, blocks)

    def _missed_before(self, block: Block) -> bool:
        if block.start <= self.position:
            return False
        return not any(e.kind == "gap" and e.sample <= self.position for e in block.events)

    def _fetch(self, blocks: list[Block]) -> None:
        most = self._array.samples(_FETCH_SECONDS)
        reply = self._ask("_range", {"start": self.position, "most": most})
        with checked():
            if reply.topic == "_current":
                self._behind, self.ended = False, bool(reply["ended"])
                return
            self.newest = max(self.newest, reply["newest"])
        block = decode_block(reply, self._n_channels)
        lost = self._missed_before(block) and block.start - self.position
        self._accept(block, reply.header, blocks)
        if lost:
            self.on_loss(block.start - lost, lost)

    def announce_loss(self, start: int, length: int) -> None:
        message = f"{self._link.name} never got these samples: they had left the ring"
        self._link.announce(start, "loss", message, length)

    def _accept(self, block: Block, header: Json, blocks: list[Block]) -> None:
        if block.stop > self.position:
            block.operator = self._operator_of(header)
            blocks.append(block.cut(self.position, block.stop))
            self.position = self._operator_known_at = block.stop

    def _operator_of(self, header: Json) -> Operator | None:
        """The operator that a header names: the same object for as long as it is the same."""
        key = header.get("factors"), header.get("bads"), header.get("pose")
        if key[0] is not None and key != self._operator[0]:
            self._operator, self.coming = (key, self._described(header)), None
            used = set(key[0])
            upcoming = [n for n in self._factors if n > max(used, default=0)][-16:]
            self._factors = {n: self._factors[n] for n in (*used, *upcoming)}
        return self._operator[1]

    def _described(self, header: Json) -> Operator:
        with checked():
            for number in header["factors"]:
                if number not in self._factors:
                    self._factors[number] = self._fetch_factor(number)
            factors, pose = tuple(self._factors[n] for n in header["factors"]), header.get("pose")
            return Operator(factors, tuple(header.get("bads") or ()), tuple(pose) if pose else None)

    def _fetch_factor(self, number: int) -> Factor:
        reply = self._ask("_factor", {"id": number})
        if reply.topic != "_factor":
            raise _Unanswered
        return decode_factor(reply)[1]

    def _ask(self, topic: str, header: Json) -> Message:
        if self._server is None:
            raise _Unanswered
        if self._requests is None:
            self._requests = self._connected(zmq.DEALER, 1)
        send(self._requests, encode(topic, header))
        deadline = time.monotonic() + _REQUEST_SECONDS
        while not self._requests.poll(_IDLE_MS):
            self._link.tick()
            if time.monotonic() > deadline or self._listed() != self._server:
                # A new socket, so that a late answer is not taken for the next one.
                self._requests.close()
                self._requests = None
                raise _Unanswered
        return decode(self._requests.recv_multipart())

    def _listed(self) -> Server | None:
        return self._link.directive.streams.get(self.topic)

    def _follow_directory(self) -> None:
        """Reconnect when the server was restarted, and so has new ports."""
        if self._listed() == self._server:
            return
        self.close()
        self._server = self._listed()
        self._behind, self._operator_known_at = True, None
        if self._server:
            name = lane_name(self._link, self._server.ports, self._link.name in RECORDERS)
            self._pushes = (Lane.join(name) if name else None) or self._subscribe()

    def _subscribe(self) -> Inlet:
        socket = self._connected(zmq.SUB, 0)
        socket.subscribe("")
        return Inlet(socket)

    def close(self) -> None:
        for socket in filter(None, (self._pushes, self._requests)):
            socket.close()
        self._server = self._pushes = self._requests = None

    def _connected(self, kind: int, port: int) -> zmq.Socket:
        assert self._server
        server, sockets = self._server, self._link.sockets
        socket = sockets.open(kind, QUEUE)
        host = server.host or self._link.contact.host
        sockets.connect(socket, host, server.ports[port], server.public_key)
        return socket
