"""The supervisor's sockets: the one public address, the stages' way to it, and control."""

import socket
import threading
from collections.abc import Iterable, Iterator
from typing import Self

import zmq

from rtmeg.config.runtime import NetworkSettings
from rtmeg.runtime.protocol import DONE, PAST
from rtmeg.transport import registry
from rtmeg.transport.keys import SERVER, load_keys, public_key
from rtmeg.transport.sockets import LOOPBACK, Sockets, send, waiting
from rtmeg.transport.wire import MalformedMessage, Message, decode, encode
from rtmeg.types import Json, Matrix

_SUBSCRIBER_QUEUE = 1000
_BATCH = 5000


class Hub:
    """Forwards what stages publish to all subscribers, on a thread that never takes the GIL."""

    def __init__(self, network: NetworkSettings) -> None:
        self.keys = load_keys(network.keys, SERVER) if network.keys else None
        self.admitted = (
            [public_key(network.keys, n) for n in (SERVER, *network.clients)]
            if network.keys
            else []
        )
        self.dropped = 0
        self._retained: dict[str, list[bytes]] = {}
        self._sockets = sockets = Sockets(self.keys)
        sockets.admit(self.admitted)
        inlet, outlet = sockets.open(zmq.XSUB), sockets.open(zmq.XPUB, _SUBSCRIBER_QUEUE)
        self._control = sockets.open(zmq.ROUTER)
        outlet.xpub_verboser = True  # so that every new subscriber is noticed
        try:
            port = sockets.bind(outlet, network.address, network.port)
            # With a fixed port the others are fixed too, for the sake of firewalls.
            self.control_port = sockets.bind(
                self._control, network.address, network.port and port + 1
            )
            self.inlet_port = sockets.bind(inlet, network.address, network.port and port + 2)
        except Exception:
            sockets.close()
            raise
        self.listen = network.address
        self.host = LOOPBACK if network.address in ("0.0.0.0", "*") else network.address
        self.address = f"tcp://{self.host}:{port}"
        self.public_address = (
            self.address if self.host == self.listen else f"tcp://{socket.gethostname()}:{port}"
        )
        # The supervisor's own subscription has no limit, since tables must miss nothing.
        self._own, self._results = sockets.open(zmq.XPUB, 0), sockets.open(zmq.SUB, 0)
        self._own.xpub_verbose = True
        self._switch, steering = sockets.open(zmq.PAIR), sockets.open(zmq.PAIR)
        pairs = ((inlet, self._own), (outlet, self._results), (steering, self._switch))
        for number, (far, near) in enumerate(pairs):
            far.bind(f"inproc://hub-{number}")
            near.connect(f"inproc://hub-{number}")
        self.follow(("event", "end", DONE, PAST))
        self._poller = zmq.Poller()
        for watched in (self._control, self._own):
            self._poller.register(watched, zmq.POLLIN)
        self._thread = threading.Thread(
            target=_forward, args=(inlet, outlet, steering), daemon=True
        )
        self._thread.start()
        registry.register(self.address)

    def follow(self, topics: Iterable[str]) -> None:
        """Have these among the `results`."""
        for topic in topics:
            self._results.subscribe(topic)

    def wait(self, seconds: float) -> None:
        """Sleep until a request or a new subscriber comes. Results do not wake the supervisor."""
        self._poller.poll(round(1000 * seconds))
        wanted = set()
        while frames := waiting(self._own):
            if frames[0][:1] == b"\1":
                wanted |= {
                    topic for topic in self._retained if topic.encode().startswith(frames[0][1:])
                }
        for topic in sorted(wanted):
            send(self._own, self._retained[topic])

    def publish(self, frames: list[bytes], retain: bool = False) -> None:
        """Send to all subscribers; a retained message also goes to each later one."""
        send(self._own, frames)
        if retain:
            self.retain(frames)

    def retain(self, frames: list[bytes]) -> None:
        self._retained[frames[0].decode()] = frames

    def results(self) -> Iterator[Message]:
        for _ in range(_BATCH):
            if (frames := waiting(self._results)) is None:
                return
            if message := self._decode(frames):
                yield message

    def requests(self) -> Iterator[tuple[bytes, str, Message]]:
        """Waiting control messages, each with its sender's identity and host."""
        for _ in range(_BATCH):
            if not self._control.poll(0):
                return
            peer, *frames = self._control.recv_multipart(copy=False)
            if message := self._decode([frame.bytes for frame in frames]):
                yield peer.bytes, str(frames[0].get("Peer-Address")), message

    def reply(self, peer: bytes, topic: str, header: Json, data: Matrix | None = None) -> None:
        send(self._control, [peer, *encode(topic, header, data)])

    def _decode(self, frames: list[bytes]) -> Message | None:
        try:
            return decode(frames)
        except MalformedMessage:
            self.dropped += 1
            return None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        registry.unregister(self.address)
        self.publish(encode("end", {}))
        while self._results.poll(500) and self._results.recv_multipart()[0] != b"end":
            pass
        self._switch.send(b"TERMINATE")
        self._thread.join()
        self._control.close(linger=300)
        self._sockets.close()


def _forward(inlet: zmq.Socket, outlet: zmq.Socket, steering: zmq.Socket) -> None:
    zmq.proxy_steerable(inlet, outlet, None, steering)
    outlet.close(linger=500)
