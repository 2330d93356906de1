"""Messages over ZeroMQ: the wire format, sockets and clients."""
