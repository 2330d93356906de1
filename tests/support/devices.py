"""Stand-ins for devices, and reading from drivers."""

import itertools
import struct
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest

from rtmeg import DeviceError
from rtmeg.drivers import make_driver
from tests.support.running import wait_until


@contextmanager
def repeating(action, interval=0.01):
    """Call `action` on a thread, over and over, as a device would go on."""
    stop = threading.Event()

    def loop():
        while not stop.is_set():
            action()
            time.sleep(interval)

    thread = threading.Thread(target=loop)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextmanager
def opened(driver, **options):
    """The open driver and its array."""
    device = make_driver(driver, options)
    try:
        yield device, device.open()
    finally:
        device.close()


def refusal(driver, **options):
    with pytest.raises(DeviceError) as caught, opened(driver, **options):
        pass
    return str(caught.value)


def collect(driver, n_samples):
    """Chunks until there are this many samples, and those samples."""
    chunks = []
    while sum(chunk.data.shape[1] for chunk in chunks) < n_samples:
        chunks.append(wait_until(lambda: driver.read(0.1)))
    return chunks, np.hstack([chunk.data for chunk in chunks])[:, :n_samples]


def buffer_header(names, dtype, chunks):
    """A FieldTrip buffer's answer to GET_HDR."""
    chunks = {1: "".join(f"{name}\0" for name in names).encode(), **chunks}
    body = b"".join(struct.pack("<II", kind, len(chunk)) + chunk for kind, chunk in chunks.items())
    return struct.pack("<IIIfII", len(names), 0, 0, 1200, dtype, len(body)) + body


def in_pieces(feed, content, cuts):
    edges = sorted({0, len(content), *(cut % (len(content) + 1) for cut in cuts)})
    return [item for a, b in itertools.pairwise(edges) for item in feed(content[a:b])]
