"""ZeroMQ sockets as rtmeg opens them: loopback unless keyed, bounded, never lingering."""

import ipaddress
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import zmq
from zmq.utils import z85

from rtmeg.errors import InputError
from rtmeg.limits import MAX_MESSAGE_BYTES

LOOPBACK = "127.0.0.1"
# pyzmq's conveniences cost more than the calls they wrap, so the hot path goes below them.
_bare: Any = zmq.backend.Socket
_MORE, _POLLIN = int(zmq.SNDMORE), int(zmq.POLLIN)


@dataclass(frozen=True)
class Keys:
    """This side's CURVE key pair, and the public key of the pipeline's host (Z85 text)."""

    public: str
    secret: str = field(repr=False)
    server: str


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def split_address(address: str) -> tuple[str, int]:
    """Host and port of `tcp://host:port`, `host:port` or a bare port on loopback."""
    host, _, port = address.strip().removeprefix("tcp://").rpartition(":")
    if not (port.isdecimal() and 0 < int(port) < 65536) or "/" in host:
        raise InputError(f'"{address}" is not an address. Give one such as tcp://127.0.0.1:5555.')
    return host or LOOPBACK, int(port)


def send(socket: zmq.Socket, frames: Sequence[bytes]) -> None:
    for frame in frames[:-1]:
        _bare.send(socket, frame, _MORE)
    _bare.send(socket, frames[-1])


def readable(socket: zmq.Socket, milliseconds: int = 0) -> bool:
    return bool(zmq.backend.zmq_poll([(socket, _POLLIN)], milliseconds))


def first_readable(sources: Iterable[zmq.Socket | int], milliseconds: int) -> Any:
    """The first of these sockets and file handles that can be read, or None."""
    found = zmq.backend.zmq_poll([(source, _POLLIN) for source in sources], milliseconds)
    return found[0][0] if found else None


def receive(socket: zmq.Socket) -> list[bytes]:
    frames = [_bare.recv(socket, 0, False)]
    while frames[-1].more:
        frames.append(_bare.recv(socket, 0, False))
    return [frame.bytes for frame in frames]


def waiting(socket: zmq.Socket, milliseconds: int = 0) -> list[bytes] | None:
    """The next message's frames, if one comes in time; -1 waits for ever."""
    return receive(socket) if readable(socket, milliseconds) else None


class Inlet:
    """A socket that is read as a `Lane` is."""

    def __init__(self, socket: zmq.Socket) -> None:
        self._socket, self.close = socket, socket.close

    def wait(self, milliseconds: int = 0) -> bool:
        return readable(self._socket, milliseconds)

    def receive(self) -> bytes:
        return b"".join(receive(self._socket))


class Sockets:
    """Opens one process's sockets. With `keys`, all are encrypted and binds admit only `admit`ted keys."""

    def __init__(self, keys: Keys | None = None) -> None:
        self.keys = keys
        self.context = zmq.Context()
        self._admitted: set[bytes] = set()
        self._guard: threading.Thread | None = None
        self._closing = False

    def open(self, kind: int, queue: int = 1000) -> zmq.Socket:
        """A socket that queues at most `queue` messages per peer; 0 is unbounded."""
        socket = self.context.socket(kind)
        socket.linger = 0
        socket.sndhwm = socket.rcvhwm = queue
        # Above the format's own limit, so that a merely oversized message can be counted.
        socket.maxmsgsize = 2 * MAX_MESSAGE_BYTES
        socket.reconnect_ivl = 20
        socket.reconnect_ivl_max = 250
        socket.connect_timeout = 2000
        # A cut link leaves TCP backing off for minutes; these make it reconnect instead.
        socket.tcp_keepalive = socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = 1
        socket.tcp_keepalive_cnt = 5
        return socket

    def bind(self, socket: zmq.Socket, host: str = LOOPBACK, port: int = 0) -> int:
        """Bind, on a free port if `port` is 0, and return the port."""
        if self.keys:
            self._start_guard()
            socket.curve_secretkey = self.keys.secret.encode()
            socket.curve_publickey = self.keys.public.encode()
            socket.curve_server = True
        elif not is_loopback(host):
            raise InputError(
                f"Listening on {host} would show the recording to the network. "
                'Make keys with "rtmeg keys DIR" and set [network] keys.'
            )
        try:
            socket.bind(f"tcp://{LOOPBACK if host == 'localhost' else host}:{port or '*'}")
        except zmq.ZMQError as error:
            raise InputError(
                f"Cannot listen on {host}:{port}: {error.strerror}. "
                "Change [network] address or port."
            ) from None
        return split_address(socket.getsockopt_string(zmq.LAST_ENDPOINT))[1]

    def connect(self, socket: zmq.Socket, host: str, port: int, server: str | None = None) -> None:
        """Connect to the pipeline's host, or to the peer whose public key is `server`."""
        if self.keys:
            socket.curve_secretkey = self.keys.secret.encode()
            socket.curve_publickey = self.keys.public.encode()
            socket.curve_serverkey = (server or self.keys.server).encode()
        try:
            socket.connect(f"tcp://{host}:{port}")
        except zmq.ZMQError as error:
            raise InputError(f"Cannot connect to {host}:{port}: {error.strerror}.") from None

    def admit(self, public_keys: Iterable[str]) -> None:
        self._admitted = {key.encode() for key in public_keys}

    def close(self) -> None:
        """Close every socket. Threads that use them must have ended."""
        self._closing = True
        if self._guard:
            self._guard.join()
        self.context.destroy(linger=0)

    def _start_guard(self) -> None:
        if self._guard is None:
            requests = self.open(zmq.REP)
            requests.bind("inproc://zeromq.zap.01")
            self._guard = threading.Thread(target=self._judge, args=(requests,), daemon=True)
            self._guard.start()

    def _judge(self, requests: zmq.Socket) -> None:
        """Answer ZeroMQ's authentication requests (ZAP, RFC 27).

        pyzmq's own authenticator needs a kind of asyncio loop that Windows does not start by default.
        """
        while not self._closing:
            if frames := waiting(requests, 100):
                version, number, _, _, _, mechanism, *key = frames
                known = mechanism == b"CURVE" and z85.encode(key[0]) in self._admitted
                send(requests, [version, number, b"200" if known else b"400", b"", b"", b""])
