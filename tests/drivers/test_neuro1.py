import struct
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hardware_drivers.neuro1.emulator import Neuro1Emulator
from hardware_drivers.neuro1.frames import Framer
from hardware_drivers.neuro1.status import sensors_in
from hardware_drivers.tcp import Server
from rtmeg import SensorArray
from rtmeg.drivers import make_driver
from tests.support.devices import collect, in_pieces, opened, refusal, repeating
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
        keys |= {"commands": ["Sensor|Auto Start"], "aux": False, "timeout": 1}
        with opened("neuro1", port=data.port, **keys) as (_, array):
            assert array.names == ("X1", "X2", "Y1", "Y2", "Z1", "Z2")
            assert array.bads == ("X2", "Y2", "Z2")
            assert "Check [source] command_byte_order" in array.notes[-1]
        assert wait_until(lambda: heard) == [b"\0\0\0\x11Sensor|Auto Start"]


@pytest.fixture
def rig(monkeypatch):
    """Three sensors in 64 slots, streaming. Time passes only as the driver reads their status."""
    seen = []
    for module in ("panel", "emulator", "commands"):
        told = SimpleNamespace(monotonic=lambda: len(seen) / 30)
        monkeypatch.setattr(f"hardware_drivers.neuro1.{module}.clock", told)
    monkeypatch.setattr(
        "hardware_drivers.neuro1.status.sensors_in", lambda f: seen.append(1) or sensors_in(f)
    )
    array = SensorArray.create([f"S{n}" for n in range(9)], 375)
    with (
        closing(Neuro1Emulator(array, 0)) as emulator,
        repeating(lambda: emulator.send(np.full((9, 16), 1e-12)), 0.04),
    ):
        emulator.panel.seconds = 0.5
        yield emulator


def commanded(rig, commands, **keys):
    keys = rig.source | {"commands": commands, "timeout": 60} | keys
    return closing(make_driver(keys.pop("driver"), keys))


def test_each_command_is_awaited_though_the_old_status_says_done(rig):
    rig.panel.faulty, waits = {2}, []
    with commanded(rig, ["Sensor|Reboot", "Sensor|Auto Start"]) as driver:
        driver.on_wait = waits.append
        array = driver.open()
        assert (array.bads, array.notes) == (("X2", "Y2", "Z2"), ())
        np.testing.assert_allclose(driver.read(1).data[[0, 2]], 1e-12)
        driver.close()
        driver.open()
    assert rig.panel.heard == ["Sensor|Reboot", "Sensor|Auto Start"]
    assert "sensors 1, 2, 3 to pass the light check" in waits[0] and "Auto Start" in waits[-1]


def test_an_empty_slot_is_given_up_on_and_named(rig):
    with commanded(rig, ["Sensor|Auto Start"], sensors=[1, 9], command_timeout=1.5) as driver:
        array = driver.open()
    assert array.bads == ("X9", "Y9", "Z9") and "sensor 9 did not finish" in array.notes[0]


@pytest.mark.parametrize("occasion", ["restart", "new part"])
def test_sensors_are_not_rebooted_in_mid_run(rig, occasion):
    with commanded(rig, ["Sensor|Reboot"]) as driver:
        driver.occasion = occasion
        assert not driver.open().bads
    assert not rig.panel.heard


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
