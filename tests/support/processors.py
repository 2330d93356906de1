"""The behaviour that every processor shares. A factory takes the array and returns a new one."""

from functools import cache
from itertools import pairwise

import numpy as np

import rtmeg
from rtmeg import Block, Chain, Flag
from tests.support import scenes


@cache
def small_scene():
    """An array of 144 + 9 channels at 500 Hz, and four seconds of it."""
    info = scenes.plain_helmet(sfreq=500.0)
    samples = scenes.opm_scene(info, 4.0)[0]
    samples.flags.writeable = False  # so a processor that changes its input fails
    return rtmeg.array_from_info(scenes.as_raw(info, samples.copy()).info), samples


def feed(processor, samples, edges, gap=(0, 0)):
    """Blocks or results for the samples cut at `edges`, without those in `gap`."""
    edges = sorted({0, *edges, *gap, samples.shape[1]})
    out = []
    for start, stop in pairwise(edges):
        if not gap[0] <= start < gap[1]:
            out += processor.process(Block(start, samples[:, start:stop]))
            out += processor.process(Block(stop, samples[:, :0]))
    return out


def feed_from_one_buffer(processor, samples, size):
    """As a caller does that overwrites its array with each new block."""
    out, buffer = [], np.empty((len(samples), size))
    for start in range(0, samples.shape[1], size):
        block = buffer[:, : samples.shape[1] - start]
        block[:] = samples[:, start : start + size]
        out += processor.process(Block(start, block))
    return out


def numbers(outputs):
    """All numbers in blocks or results: one row per channel, or per field of each topic."""
    if isinstance(outputs[0], Block):
        flags = np.concatenate([np.full(b.data.shape[1], b.flags) for b in outputs])
        return [*np.hstack([b.data for b in outputs]), flags]
    fields = {}
    for result in outputs:
        for row in result.values.get("rows", [result.values]):
            for key, value in {**row, "sample": result.sample, "flags": result.flags}.items():
                if isinstance(value, int | float):
                    fields.setdefault((result.topic, key), []).append(value)
    return [np.array(values, dtype=float) for values in fields.values()]


def assert_same(outputs, expected, tolerance=1e-6):
    for got, wanted in zip(numbers(outputs), numbers(expected), strict=True):
        scale = np.abs(wanted[np.isfinite(wanted)]).max(initial=0.0)
        np.testing.assert_allclose(got, wanted, rtol=0, atol=tolerance * scale)


def check_processor(factory, scene=None):
    """Block size does not matter, empty blocks are harmless, input is kept, and gaps are survived."""
    array, samples = scene or small_scene()
    n = samples.shape[1]
    rng = np.random.default_rng(1)
    whole = feed(factory(array), samples, [])
    assert_same(
        feed(factory(array), samples, [*rng.integers(0, n, 80).tolist(), *range(700, 740)]), whole
    )
    assert_same(feed_from_one_buffer(factory(array), samples, 17), whole)

    gap = (n // 2 + 3, n // 2 + 61)
    gapped = feed(factory(array), samples, range(0, n, 64), gap)
    assert_same(feed(factory(array), samples, [], gap), gapped)
    last = gapped[-1]
    if isinstance(factory(array), Chain):
        assert sum(block.data.shape[1] for block in gapped) == n - (gap[1] - gap[0])
        assert all(np.isfinite(block.data).all() for block in gapped)
    else:
        assert last.sample > gap[1]
        assert not last.flags & (Flag.GAP | Flag.FAILED)
        assert any(result.flags & Flag.GAP for result in gapped)
        assert not any(gap[0] <= r.sample < gap[1] for r in gapped if r.topic != "event")
