"""Lanes: messages from one process to others on the same Linux host, past ZeroMQ's threads.

A ZeroMQ hop wakes three threads, and a lane only the reader's. Lanes carry nothing that cannot
also be had through ZeroMQ, so they may drop messages, or not exist. Like the loopback ports of a run
without keys, they are open to the host's users. A run with keys has none.
"""

import os
import select
import socket
import struct
import sys
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

from rtmeg.limits import MAX_MESSAGE_BYTES

_AVAILABLE = sys.platform == "linux"
_LOCAL = getattr(socket, "AF_UNIX", 0)
_AT_ONCE = getattr(socket, "MSG_DONTWAIT", 0)
_QUIETLY = getattr(socket, "MSG_NOSIGNAL", 0)
_WHOLE = getattr(socket, "MSG_WAITALL", 0)
_SIZE = struct.Struct("<I")  # goes before each message
_ROOM_PER_MESSAGE = 1 << 14  # bytes
# Lets a reader have this core before the bookkeeping that follows a send.
give_way = getattr(os, "sched_yield", lambda: None)


def _address(name: str) -> str:
    return f"\0rtmeg/{name}"  # abstract: no file, and gone with its process


class _Reader:
    """The server's end of a lane. What the socket cannot take at once, a thread sends later."""

    def __init__(self, connection: socket.socket, queue: int) -> None:
        connection.setblocking(True)  # whatever default timeout a user's code has set
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, queue * _ROOM_PER_MESSAGE)
        self.connection, self._queue = connection, queue
        self._backlog: deque[memoryview] = deque()
        self._lock = threading.Lock()
        self._send = getattr(connection, "sendmsg")  # noqa: B009  (which Windows lacks)

    def send(self, parts: Sequence[bytes], size: int) -> None:
        """Raises `OSError` if the reader has gone."""
        try:
            sent = 0 if self._backlog else self._send(parts, (), _AT_ONCE | _QUIETLY)
        except BlockingIOError:
            sent = 0
        if sent < size and len(self._backlog) < self._queue:
            with self._lock:
                self._backlog.append(memoryview(b"".join(parts))[sent:])
                if len(self._backlog) == 1:
                    threading.Thread(target=self._work_off, daemon=True).start()

    def _work_off(self) -> None:
        while True:
            with suppress(OSError):  # the next `send` finds that out
                self.connection.sendall(self._backlog[0], _QUIETLY)
            with self._lock:
                self._backlog.popleft()
                if not self._backlog:
                    return


class LaneServer:
    """Sends to all who have joined, without waiting. Beyond `queue` waiting messages it drops.

    With no `name`, or one that cannot be had, nobody ever joins.
    """

    def __init__(self, name: str | None, queue: int) -> None:
        self.readers: list[_Reader] = []
        if name and _AVAILABLE:
            listener = socket.socket(_LOCAL)
            try:
                listener.bind(_address(name))
                listener.listen()
            except (OSError, ValueError):
                listener.close()
            else:
                threading.Thread(target=self._admit, args=(listener, queue), daemon=True).start()

    def _admit(self, listener: socket.socket, queue: int) -> None:
        while True:
            try:
                self.readers.append(_Reader(listener.accept()[0], queue))
            except OSError:  # out of file handles, until a reader leaves
                time.sleep(1)

    def send(self, *parts: bytes) -> None:
        """One message, made of these parts."""
        size = sum(map(len, parts))
        parts = _SIZE.pack(size), *parts
        for reader in tuple(self.readers):
            try:
                reader.send(parts, _SIZE.size + size)
            except OSError:
                self.readers.remove(reader)
                reader.connection.close()


class Lane:
    """A reader's end. Once the server has gone it is `closed`, and nothing more comes."""

    def __init__(self, connection: socket.socket) -> None:
        self.closed = False
        self.fileno = connection.fileno()
        self._connection = connection
        self._poller: Any
        if sys.platform == "linux":
            self._poller = select.poll()
            self._poller.register(connection, select.POLLIN)

    @classmethod
    def join(cls, name: str) -> Self | None:
        if not _AVAILABLE:
            return None
        connection = socket.socket(_LOCAL)
        connection.setblocking(False)
        try:
            connection.connect(_address(name))
        except (OSError, ValueError):
            connection.close()
            return None
        connection.setblocking(True)
        return cls(connection)

    def wait(self, milliseconds: int = 0) -> bool:
        """Whether there is something to `receive` within this time."""
        return bool(self._poller.poll(milliseconds))

    def receive(self) -> bytes:
        """The next message, which is empty if the server has gone."""
        try:
            (size,) = _SIZE.unpack(self._read(_SIZE.size))
            if size <= 2 * MAX_MESSAGE_BYTES:
                return self._read(size)
        except OSError:
            pass
        self.close()
        return b""

    def _read(self, size: int) -> bytes:
        data = self._connection.recv(size, _WHOLE)
        while len(data) < size:  # a signal cuts the wait short
            if not (more := self._connection.recv(size - len(data), _WHOLE)):
                raise ConnectionError
            data += more
        return data

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self._poller.unregister(self.fileno)
            self._connection.close()
