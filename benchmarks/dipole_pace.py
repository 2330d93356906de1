"""The dipole analysis as a live stage runs it: a block of ten samples, a pause, then a sleep."""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks import scene
from benchmarks.figures import Figure
from rtmeg import SSS, Block, Chain, DipoleFit, Head, array_from_info

_SECONDS, _SETTLED = 18, 5000  # samples, after which the temporal step has its window


def run() -> Iterator[Figure]:
    raw = scene.squid_raw(_SECONDS)
    array, samples = array_from_info(raw.info), raw.get_data()
    chain = Chain(array, [SSS(scene.ORIGIN, window=4.0, hop=0.5)])
    head = Head(scene.ORIGIN, 0.08)
    fit = DipoleFit(array, head, 0.1, 0.02, operator=chain.operator, learn_noise=True)
    starts = range(0, samples.shape[1], 10)
    blocks = [b for s in starts for b in chain.process(Block(s, samples[:, s : s + 10].copy()))]
    results, floors, busy = [], [], []
    for block in blocks:
        if block.start < _SETTLED:
            fit.process(block)
            continue
        time.sleep(0.01)
        used, began = time.thread_time(), time.perf_counter()
        found = fit.process(block)
        fitted = time.perf_counter()
        fit.catch_up()
        busy.append(time.thread_time() - used)
        if found:
            results.append(fitted - began)
            time.sleep(0.01)
            began = time.perf_counter()
            fit.whitener @ block.data
            floors.append(time.perf_counter() - began)
    floor = "whitening that block", float(np.median(floors))
    yield Figure("a window's last block to its dipole", float(np.median(results)), "s", floor=floor)
    yield Figure("longest block with its pause, in CPU time", max(busy), "s", at_most=0.008)
