"""TCP connections with plain errors, and a loopback server for emulators."""

import socket
import socketserver
import threading
from collections.abc import Callable
from contextlib import suppress

from rtmeg.errors import DeviceError, InputError

LOOPBACK = "127.0.0.1"


def connect(host: str, port: int, timeout: float, device: str) -> socket.socket:
    try:
        connection = socket.create_connection((host, port), timeout)
    except OSError as error:
        raise DeviceError(
            f"Cannot reach {device} at {host}:{port} ({error.strerror or error}). "
            "Check [source] host and port, and that its software is running."
        ) from None
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def receive(connection: socket.socket, size: int) -> bytearray:
    """Exactly `size` bytes."""
    content = bytearray(size)
    rest = memoryview(content)
    while rest:
        if not (count := connection.recv_into(rest)):
            raise ConnectionError("the connection was closed")
        rest = rest[count:]
    return content


class Server(socketserver.ThreadingTCPServer):
    """Calls `serve` on a thread for each client, and hangs up on all when it is closed."""

    allow_reuse_address = daemon_threads = True

    def __init__(self, port: int, serve: Callable[[socket.socket], None]) -> None:
        try:
            super().__init__((LOOPBACK, port), socketserver.BaseRequestHandler)
        except OSError as error:
            raise InputError(f"Cannot serve on port {port}: {error.strerror}.") from None
        self.port, self._serve = self.server_address[1], serve
        self.clients: list[socket.socket] = []
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def finish_request(self, request: socket.socket, _: object) -> None:  # type: ignore[override]
        request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.clients.append(request)
        try:
            with suppress(OSError):
                self._serve(request)
        finally:
            self.clients.remove(request)

    def close(self) -> None:
        self.shutdown()
        self.server_close()
        for client in list(self.clients):
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)
