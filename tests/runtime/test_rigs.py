"""Whole runs from emulated rigs."""

import socket
from contextlib import closing
from dataclasses import replace

import mne
import numpy as np
import tomli_w

from hardware_drivers.fieldtrip.emulator import FieldTripEmulator
from hardware_drivers.neuro1.emulator import Neuro1Emulator
from rtmeg import SensorArray
from tests.support.devices import repeating
from tests.support.running import Live, wait_until, write


def running(folder, source):
    config = write(folder / "rig.toml", tomli_w.dumps({"source": source}))
    return Live(folder, "run", config, "--headless", "--out", folder / "out")


def test_each_measurement_is_recorded_whole_under_its_own_head_transform(tmp_path):
    first = SensorArray.create(["M", "count"], 200, ["mag", "misc"], dev_head=np.eye(4))
    second = replace(first, dev_head=np.eye(4) + 0.02 * np.eye(4, k=3))
    samples = np.arange(600) * np.array([[1e-15], [1]])
    with (
        closing(FieldTripEmulator(first, 0)) as rig,
        running(tmp_path, rig.source | {"backlog": 10}) as live,
    ):
        wait_until(lambda: rig.awaited)
        rig.send(samples[:, :100])
        live.status(lambda status: status["state"] == "running" and status["sample"] == 100)
        for client in list(rig.buffer.server.clients):
            client.shutdown(socket.SHUT_RDWR)
        rig.send(samples[:, 100:200])
        live.status(lambda status: status["sample"] >= 200)
        rig.begin(second)
        rig.send(samples[:, 200:])
        live.status(lambda status: status["state"] == "running" and status["sample"] == 400)
        live.interrupt()
    for part, array, counts in (".", first, range(200)), ("part-2", second, range(200, 600)):
        raw = mne.io.read_raw_fif(tmp_path / "out" / part / "acquired_raw.fif")
        np.testing.assert_array_equal(raw.get_data("count")[0], counts)
        np.testing.assert_allclose(raw.info["dev_head_t"]["trans"], array.dev_head, atol=1e-7)


def test_the_operator_sees_what_a_slow_command_waits_for(tmp_path):
    with (
        closing(Neuro1Emulator(SensorArray.create("XYZ", 375), 0)) as rig,
        repeating(lambda: rig.send(np.zeros((3, 16))), 0.04),
        running(tmp_path, rig.source | {"commands": ["Sensor|Auto Start"], "sensors": [9]}) as live,
    ):
        wait_until(lambda: "for sensor 9 to finish starting" in live.output)
        live.interrupt()
    assert "ALARM" not in live.output
