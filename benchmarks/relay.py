"""The floor for latency: blocks through three bare ZeroMQ hops between processes."""

import multiprocessing
import struct
import time
from multiprocessing.queues import SimpleQueue

import numpy as np
import zmq


def relay_latencies(n_channels: int, block_seconds: float, count: int) -> np.ndarray:
    """Seconds from the first send to the last receipt, for blocks of 1 kHz samples."""
    spawn = multiprocessing.get_context("spawn")
    ports = spawn.SimpleQueue()
    size = 8 * n_channels * round(1000 * block_seconds)
    processes = [
        spawn.Process(target=_source, args=(ports, size, block_seconds, count), daemon=True)
    ]
    processes[0].start()
    try:
        for _ in range(2):
            processes.append(spawn.Process(target=_hop, args=(ports, ports.get()), daemon=True))
            processes[-1].start()
        with zmq.Context() as context, _subscriber(context, ports.get()) as inlet:
            inlet.rcvtimeo = 10_000
            latencies = []
            for _ in range(count + 50):
                sent = struct.unpack_from("d", inlet.recv())[0]
                latencies.append(time.time() - sent)
        return np.array(latencies[50:])
    finally:
        for process in processes:
            process.kill()


def _subscriber(context: zmq.Context, port: int) -> zmq.Socket:
    inlet = context.socket(zmq.SUB)
    inlet.subscribe("")
    inlet.connect(f"tcp://127.0.0.1:{port}")
    return inlet


def _publisher(context: zmq.Context, ports: SimpleQueue) -> zmq.Socket:
    outlet = context.socket(zmq.PUB)
    ports.put(outlet.bind_to_random_port("tcp://127.0.0.1"))
    return outlet


def _source(ports: SimpleQueue, size: int, interval: float, count: int) -> None:
    outlet, padding, start = _publisher(zmq.Context(), ports), bytes(size - 8), time.monotonic()
    for n in range(count + round(60 / interval)):
        time.sleep(max(0.0, start + n * interval - time.monotonic()))
        outlet.send(struct.pack("d", time.time()) + padding)


def _hop(ports: SimpleQueue, port: int) -> None:
    context = zmq.Context()
    inlet, outlet = _subscriber(context, port), _publisher(context, ports)
    inlet.rcvtimeo = 60_000
    while True:
        outlet.send(inlet.recv())
