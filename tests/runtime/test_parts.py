from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtmeg import Block, Event, InputError, SensorArray
from rtmeg.runtime.ring import Ring
from rtmeg.transport.payloads import (
    decode_block,
    decode_factor,
    decode_joined,
    decode_result,
    decode_sequel,
    encode_block,
    encode_sequel,
)
from rtmeg.transport.wire import MalformedMessage, decode, encode

JSON = st.recursive(
    st.none() | st.integers(-9, 2**62) | st.floats() | st.text(max_size=3), st.lists, max_leaves=8
)
FIELDS = st.sampled_from(
    ["v", "start", "events", "flags", "arrived", "shape", "dtype", "rows", "cols", "sample", "id"]
)


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(1, 30)), min_size=1, max_size=20))
def test_the_ring_holds_the_newest_samples_with_their_events(blocks):
    ring, indices = Ring(1, 25), []
    for gap, length in blocks:
        start = ring.stop + max(0, gap - 20)
        indices += range(start, start + length)
        events = tuple(Event(n, "marker") for n in indices[-length:])
        ring.write(Block(start, np.array([indices[-length:]], dtype=float), events))
    held, position = [], 0
    while block := ring.read(position, 7):
        assert (
            block.data[0].tolist()
            == list(range(block.start, block.stop))
            == [e.sample for e in block.events]
        )
        held, position = held + block.data[0].tolist(), block.stop
    assert held == indices[-25:]


def test_version_1_of_the_wire_is_these_bytes():
    frames = [
        b"raw",
        b'{"v":1,"start":7,"events":[[8,"trigger","3",0,"STI"]],"flags":0,"arrived":1.5,"dtype":"float64","shape":[1,2]}',
        bytes.fromhex("000000000000f03f0000000000000040"),
    ]
    assert encode_block("raw", decode_block(decode(frames), 1), {}) == frames
    assert decode(frames).data.tolist() == [[1.0, 2.0]]


@given(
    st.dictionaries(FIELDS, JSON, max_size=3),
    st.binary(max_size=16),
    st.lists(st.binary(max_size=20), max_size=4),
)
def test_any_message_decodes_or_is_called_malformed(changes, payload, junk):
    header = {
        "start": 0,
        "events": [],
        "flags": 0,
        "arrived": 0,
        "dtype": "float64",
        "shape": [1, 1],
        "sample": 0,
    }
    topic, text, _ = encode("dipole", header | changes)
    for frames in ([topic, text, bytes(8)], [topic, text, payload], junk):
        for reader in (decode_result, decode_factor, lambda message: decode_block(message, 1)):
            with suppress(MalformedMessage):
                assert reader(decode(frames)) is not None


@given(st.binary(max_size=72))
def test_any_frame_is_a_whole_block_or_is_called_malformed(frame):
    if len(frame) in (48, 64):
        assert decode_sequel(frame, 2).data.tobytes("F" if frame[1] else "C") == frame[32:]
    else:
        with pytest.raises(MalformedMessage):
            decode_sequel(frame, 2)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("columns", [slice(None), slice(1, 3), slice(2, 3), slice(None, None, 2)])
def test_a_block_crosses_between_stages_in_any_layout(order, columns):
    data = np.array(np.arange(12.0).reshape(3, 4), order=order)[:, columns]
    block = decode_joined(b"".join(encode_sequel(Block(7, data, flags=2, arrived=1.5))), 3)
    assert (block.start, block.flags, block.arrived) == (7, 2, 1.5)
    assert block.data.tolist() == data.tolist()


@pytest.mark.parametrize(("channels", "sfreq"), [(3000, 1000), (1, 1e9), (1, float("nan"))])
def test_streams_beyond_the_limits_are_refused(channels, sfreq):
    with pytest.raises(InputError, match="rtmeg takes"):
        SensorArray.create([str(n) for n in range(channels)], sfreq)
