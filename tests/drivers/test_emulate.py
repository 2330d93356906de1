"""Each emulator, read by its driver through a real port."""

import subprocess
import threading
import tomllib
from contextlib import closing

import mne
import numpy as np
import pytest

from hardware_drivers.simulator import Simulation
from rtmeg.acquire.intake import Intake
from rtmeg.drivers import make_driver
from rtmeg.emulators import find_emulator
from rtmeg.jobs.emulation import emulate
from rtmeg.jobs.job import job_for_recording
from rtmeg.sensors.units import parse_unit
from tests.support.devices import collect, opened, repeating
from tests.support.running import COMMAND, run, table, wait_until

# The least that each protocol resolves, in tesla.
RESOLUTION = {"lsl": 0, "fieldtrip": 1e-17, "neuro1": 3e-16, "qzfm": 1e-14, "qtfm": 1e-12}
RESOLUTION |= {"qtfm-gen1": 2e-13, "serial": 1e-16, "serial-binary": 1e-24}


@pytest.mark.parametrize("device", RESOLUTION)
def test_samples_arrive_in_order_and_in_tesla(device):
    kind = find_emulator(device)
    simulation, sent = Simulation(**kind.simulated), []

    def stream():
        if emulator.awaited:
            sent.append(simulation.read(4))
            emulator.send(sent[-1])

    with closing(kind(simulation.array, 0)) as emulator, repeating(stream):
        keys = emulator.source | {"timeout": 60} | ({"settle": 0.05} if device == "qzfm" else {})
        with opened(**keys) as (driver, array):
            chunks, received = collect(driver, 40)
    assert array.sfreq == simulation.array.sfreq
    assert not any(chunk.lost for chunk in chunks)
    channels = emulator.channels or {name: i for i, name in enumerate(simulation.array.names[:-1])}
    for name, index in channels.items():
        course, got = np.hstack(sent)[index], received[array.names.index(name)]
        windows = np.lib.stride_tricks.sliding_window_view(course, 40)
        assert np.abs(windows - got).max(axis=1).min() <= RESOLUTION[device]


def test_a_serial_field_listed_as_a_trigger_is_not_scaled():
    kind = find_emulator("serial")
    array = Simulation(**kind.simulated).array
    with (
        closing(kind(array, 0)) as emulator,
        repeating(lambda: emulator.send(np.full((len(array), 2), 5e-12))),
    ):
        keys = dict(emulator.source)
        with closing(make_driver(keys.pop("driver"), keys)) as driver:
            driver.trigger_names = list(emulator.channels)[:1]
            assert driver.open().kinds[:2] == ("stim", "mag")
            line, field = collect(driver, 1)[1][:2, 0]
    assert line * parse_unit(keys["unit"])[1] == pytest.approx(field, abs=0, rel=1e-6)


def test_a_recordings_markers_are_served_after_their_blocks(tmp_path):
    raw = mne.io.RawArray(np.zeros((1, 300)), mne.create_info(1, 1000, "mag"))
    raw.set_annotations(mne.Annotations([0.031, 0.2], 0, ["tone", "flash"]))
    raw.save(tmp_path / "a_raw.fif")
    said = []
    job = job_for_recording(tmp_path / "a_raw.fif")
    thread = threading.Thread(
        target=emulate, args=("fieldtrip", job, 0, None, said.append), daemon=True
    )
    thread.start()
    source = tomllib.loads(wait_until(lambda: said)[0])["source"]
    with opened(**source) as (driver, array):
        intake = Intake(array)
        chunks = [*collect(driver, 300)[0], *filter(None, [driver.read(0.05)])]
    thread.join()
    events = [event for chunk in chunks for event in intake.take(chunk).events]
    assert [(event.sample, event.value) for event in events] == [(31, "tone"), (200, "flash")]
    assert chunks[0].data.shape[1] >= 28


def test_a_rehearsal_from_the_command_line(tmp_path):
    rig = tmp_path / "rig.toml"
    with subprocess.Popen([*COMMAND, "emulate", "neuro1", "--save", rig]) as emulator:
        try:
            text = wait_until(lambda: rig.exists() and rig.read_text())
            assert len(tomllib.loads(text)["sensors"]["references"]) == 9
            rig.write_text(text + '[[clean]]\nstep = "gradiometry"\nwindow = 1\n[dipole]\n')
            run("run", rig, "--headless", "--duration", 2.5, "--out", tmp_path / "out")
        finally:
            emulator.terminate()
    assert mne.io.read_raw_fif(tmp_path / "out" / "acquired_raw.fif").n_times == 1875
    last = table(tmp_path / "out" / "dipoles.tsv")[-1]
    truth = (
        Simulation(sfreq=750).truth(int(last["sample"]), int(last["sample"]) + 1).positions[0, 0]
    )
    assert np.linalg.norm([last[axis] for axis in "xyz"] - truth) < 0.015
