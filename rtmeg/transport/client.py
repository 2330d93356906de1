"""Reading from and steering a running pipeline, given its one address."""

import math
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

import zmq

from rtmeg.errors import InputError
from rtmeg.transport.early import EarlyReceiver
from rtmeg.transport.keys import load_keys
from rtmeg.transport.messages import Command, Reply, header_of, parse
from rtmeg.transport.registry import find_address
from rtmeg.transport.sockets import (
    Sockets,
    first_readable,
    is_loopback,
    receive,
    send,
    split_address,
)
from rtmeg.transport.wire import MalformedMessage, Message, decode, encode

_DESCRIPTIVE = ("info", "status")
_PATIENCE = 5.0
_MOST_LANES = 32


class Subscription:
    """Messages of some topics. Iterating yields them until the run ends."""

    def __init__(
        self,
        *topics: str,
        address: str | None = None,
        keys: str | Path | None = None,
        timeout: float | None = None,
    ) -> None:
        self.address = address or find_address()
        self.timeout = timeout
        self.dropped = 0
        host, port = split_address(self.address)
        self._sockets = Sockets(load_keys(Path(keys)) if keys else None)
        self._socket = self._sockets.open(zmq.SUB)
        self._topics: set[str] = set()
        self._local = not keys and is_loopback(host)
        self._early: dict[str, EarlyReceiver] = {}
        self.follow((*topics, "end") if topics else ("",))
        self._sockets.connect(self._socket, host, port)

    def follow(self, topics: Iterable[str]) -> None:
        """Subscribe to these too."""
        for topic in set(topics) - self._topics:
            self._topics.add(topic)
            self._socket.subscribe(topic)

    def receive(self, timeout: float | None = None) -> Message | None:
        """The next message, or None after `timeout` seconds. The last one's topic is "end"."""
        if self._socket.closed:
            raise InputError("This subscription is closed, as it is after a loop. Subscribe again.")
        deadline = None if timeout is None else time.monotonic() + timeout
        while True:
            left = -1 if deadline is None else math.ceil(1e3 * max(0, deadline - time.monotonic()))
            try:
                message = self._next(left)
            except MalformedMessage:
                self.dropped += 1
                continue
            except TimeoutError:
                return None
            if message is None:
                continue
            if message.topic not in _DESCRIPTIVE and None in message.header.values():
                message.header = {
                    k: math.nan if v is None else v for k, v in message.header.items()
                }
            return message

    def _next(self, milliseconds: int) -> Message | None:
        """None if what came is not to be handed out."""
        early = {one.lane.fileno: one for one in self._early.values() if one.lane}
        ready = first_readable((self._socket, *early), milliseconds)
        if ready is None:
            raise TimeoutError
        return self._from_hub(milliseconds != 0) if ready is self._socket else early[ready].take()

    def _from_hub(self, waits: bool) -> Message | None:
        """Only a subscriber that `waits` for results has anything to gain from early copies."""
        message = decode(frames := receive(self._socket))
        early = self._early.get(message.topic)
        if waits and self._local and "age" in message.header and message.data is None:
            if early is None and len(self._early) < _MOST_LANES:
                early = self._early[message.topic] = EarlyReceiver(self.address, message.topic)
            if early:
                early.join()
        return message if early is None or early.is_new(message, frames[1]) else None

    def __iter__(self) -> Iterator[Message]:
        with self:
            while message := self.receive(self.timeout):
                if message.topic == "end":
                    return
                yield message
        raise TimeoutError(f"Nothing came from {self.address} in {self.timeout:g} s.")

    def close(self) -> None:
        self._sockets.close()
        for early in self._early.values():
            early.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def subscribe(
    *topics: str,
    address: str | None = None,
    keys: str | Path | None = None,
    timeout: float | None = None,
) -> Subscription:
    """Subscribe to topics such as "dipole", or to all. With no address, to the run on this machine.

    Iteration raises `TimeoutError` if nothing comes for `timeout` seconds.
    """
    return Subscription(*topics, address=address, keys=keys, timeout=timeout)


def control_port(address: str, keys: str | Path | None, timeout: float = _PATIENCE) -> int:
    """The port on which the pipeline at `address` takes commands."""
    with Subscription("status", address=address, keys=keys) as subscription:
        message = subscription.receive(timeout)
    if message is None or message.topic != "status":
        raise InputError(
            f"No pipeline answers at {address}. Check the address and, if it uses keys, "
            "that yours is given and is listed under [network] clients."
        )
    return int(message["control_port"])


def command(
    name: str,
    value: str | float = "",
    *,
    address: str | None = None,
    keys: str | Path | None = None,
    timeout: float = _PATIENCE,
) -> None:
    """Ask a running pipeline for a live change; docs/wire-format.md lists them.

    Returns once the change is accepted, and raises `InputError` if it is refused.
    """
    request(Command(name, value), address, keys, timeout)


def request(
    change: Command,
    address: str | None,
    keys: str | Path | None,
    timeout: float = _PATIENCE,
    port: int = 0,
) -> None:
    """Send a command to the control `port`, which is asked for if it is 0."""
    address = address or find_address()
    port = port or control_port(address, keys, timeout)
    sockets = Sockets(load_keys(Path(keys)) if keys else None)
    try:
        socket = sockets.open(zmq.DEALER)
        sockets.connect(socket, split_address(address)[0], port)
        send(socket, encode("command", header_of(change)))
        if not socket.poll(round(1e3 * timeout)):
            raise InputError(f"The pipeline at {address} did not answer in {timeout:g} s.")
        if refusal := parse(Reply, decode(socket.recv_multipart()).header).error:
            raise InputError(refusal)
    finally:
        sockets.close()
