import struct
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hardware_drivers.neuro1.frames import Framer
from hardware_drivers.tcp import Server
from tests.support.devices import collect, in_pieces, opened, refusal
from tests.support.running import wait_until

ROWS = np.arange(256 * 16, dtype="<f4").reshape(256, 16)


def frame(number, payload=None, cols=375):
    payload = payload or (ROWS + number).tobytes()
    header = b"KCLB" + struct.pack("<4I", number, len(payload), 64, cols)
    return header + payload + b"DNEB\1\2\3\4KCLB"


def serving(content, heard=None):
    def serve(client):
        client.sendall(content)
        while more := client.recv(4096):
            heard.append(more)

    return closing(Server(0, serve))


def test_frames_are_channel_major_and_losses_are_counted():
    content = frame(3)[900:] + b"".join(map(frame, (4, 6, 8, 14))) + frame(16)[:5000] + frame(18)
    with (
        serving(content + b"KCLB junk" + frame(20)) as server,
        opened("neuro1", port=server.port, signs=[1, -1, 1]) as (driver, array),
    ):
        chunks, data = collect(driver, 96)
    assert (array.sfreq, *array.named([0, 64, 191, 255])) == (375, "X1", "Y1", "Z64", "AUX64")
    assert [chunk.lost for chunk in chunks] == [0, 0, 0, 32, 16, 0]
    scales = np.repeat([1e-12, -1e-12, 1e-12, 1], 64)[:, None]
    np.testing.assert_array_equal(data[:, -16:], (ROWS + 20) * scales)


def test_status_marks_unlocked_sensors_and_commands_are_sent():
    rows = [b"display"] * 64 + [b"ACT1 LLS%d STS3" % (slot != 2) for slot in range(1, 65)]
    status, heard = frame(1, b"".join(row.ljust(300) for row in rows), 600), []
    with serving(frame(0)) as data, serving(status) as state, serving(b"", heard) as control:
        keys = {"status_port": state.port, "command_port": control.port, "sensors": [1, 2]}
        keys |= {"commands": ["Sensor|Auto Start"], "aux": False}
        with opened("neuro1", port=data.port, **keys) as (_, array):
            assert array.names == ("X1", "X2", "Y1", "Y2", "Z1", "Z2")
            assert array.bads == ("X2", "Y2", "Z2")
        assert wait_until(lambda: heard) == [b"\0\0\0\x11Sensor|Auto Start"]


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        (frame(0, bytes(38400), 600), {}, "no samples. They are on 8089"),
        (b"hello" * 99, {"timeout": 0.2}, "No Neuro-1 frame"),
        (frame(0), {"unit": "T"}, "unit is probably wrong"),
    ],
    ids=["status port", "text port", "unit"],
)
def test_the_likely_cause_is_named(content, keys, cause):
    with serving(content) as server:
        assert cause in refusal("neuro1", port=server.port, **keys)


@given(st.binary(max_size=60), st.lists(st.integers(0, 300)))
def test_garbage_between_frames_costs_no_frame(garbage, cuts):
    whole = frame(1, b"KCLB" * 4)
    frames = in_pieces(Framer().feed, whole + garbage + whole + whole, cuts)
    assert [(f.payload, f.skipped) for f in frames] == [
        (b"KCLB" * 4, n) for n in (0, len(garbage), 0)
    ]
