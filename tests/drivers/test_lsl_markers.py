"""Marker streams and awkward senders, through liblsl."""

import os
import uuid
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pylsl
import pytest

from hardware_drivers.lsl import listener
from hardware_drivers.lsl.emulator import LslEmulator
from hardware_drivers.lsl.listener import Marker
from hardware_drivers.lsl.placement import MarkerPlacer
from rtmeg.acquire.intake import Intake
from rtmeg.outputs.lsl import samples_outlet
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Event
from rtmeg.stream.marker_names import marker_names, one_hot_labels
from tests.support.devices import opened
from tests.support.running import wait_until


class Rig:
    """The emulator and its driver in step. The one channel holds each sample's number."""

    def __init__(self, emulator, driver, array):
        self.emulator, self.driver, self.intake = emulator, driver, Intake(array)
        self.sent, self.samples, self.events = 0, [], []

    def step(self):
        self.emulator.send(self.sent + np.arange(25.0)[None])
        self.sent += 25
        while chunk := self.driver.read(0.01):
            block = self.intake.take(chunk)
            self.samples.extend(block.data[0])
            self.events.extend(block.events)

    def of_kind(self, kind):
        return [event for event in self.events if event.kind == kind]

    def until(self, kind, text):
        def seen():
            self.step()
            return any(text in event.value for event in self.of_kind(kind))

        wait_until(seen)


@pytest.fixture
def emulator():
    assert Path(os.environ["LSLAPICFG"]).is_file()
    array = replace(SensorArray.create(["M"], 500, coils=(5001,)), grade=3)
    with closing(LslEmulator(array, 0)) as emulator:
        yield emulator


def test_a_script_that_ends_and_returns_costs_no_sample(emulator, monkeypatch):
    # These samples do not keep to the wall clock, so a marker's arrival says nothing.
    monkeypatch.setattr("hardware_drivers.lsl.placement._EARLIEST", -np.inf)
    monkeypatch.setattr("hardware_drivers.lsl.placement._LATEST", np.inf)
    monkeypatch.setattr(listener, "_PATIENCE_SECONDS", 60.0)
    with opened(**emulator.source, timeout=60) as (driver, array):
        rig = Rig(emulator, driver, array)
        rig.until("marker", "")
        emulator.end_script()
        rig.until("fault", "has closed")
        emulator.start_script()
        rig.until("fault", "is there now")
        rig.until("marker", str(max(6, rig.sent // 500 + 1)))
    assert (array.coils, array.grade) == ((5001,), 3)
    np.testing.assert_array_equal(rig.samples, np.arange(len(rig.samples)))
    assert {event.kind for event in rig.events} == {"marker", "fault"}
    assert len(rig.of_kind("fault")) == 2
    for marker in rig.of_kind("marker"):
        assert marker.sample == pytest.approx(500 * int(marker.value), abs=3)


def test_a_script_may_start_late_and_write_its_own_code_page(emulator, monkeypatch):
    monkeypatch.setattr(listener, "_PATIENCE_SECONDS", 0.1)
    name = uuid.uuid4().hex
    with opened(**emulator.source | {"markers": [name], "timeout": 60}) as (driver, array):
        rig = Rig(emulator, driver, array)
        rig.until("fault", "is not there")
        script = pylsl.StreamOutlet(pylsl.StreamInfo(name, "Markers", 1, 0, "string", name))
        rig.until("fault", "is there now")
        script.push_sample(["Tür".encode("cp1252")])
        rig.until("marker", "Tür")
    assert any("not UTF-8" in fault.value for fault in rig.of_kind("fault"))
    np.testing.assert_array_equal(rig.samples, np.arange(len(rig.samples)))


def test_markers_sent_while_the_rig_is_away_are_kept_at_their_time(monkeypatch):
    monkeypatch.setattr(listener, "_PATIENCE_SECONDS", 60.0)
    name = uuid.uuid4().hex
    script = pylsl.StreamOutlet(pylsl.StreamInfo(f"{name}m", "Markers", 1, 0, "string", name))
    rig = samples_outlet(name, SensorArray.create(["M"], 100))
    with opened("lsl", name=name, markers=[f"{name}m"], timeout=60) as (driver, _):
        [heard] = driver._listeners
        assert heard.tried.wait(60) and script.wait_for_consumers(60)
        driver.disconnect()
        script.push_sample(["away"], sent := pylsl.local_clock())
        wait_until(lambda: driver._placer.heard)
        driver.open()
        rig.push_sample([0.0], earliest := pylsl.local_clock())
        [marker] = wait_until(lambda: driver.read(1)).events
        latest = pylsl.local_clock()
    assert (marker.kind, marker.value) == ("marker", "away")
    assert 100 * (sent - latest) - 10 < marker.sample < 100 * (sent - earliest) + 10 < -50


def test_a_marker_beyond_the_last_sample_waits_for_the_next_connection():
    placer = MarkerPlacer()
    placer.begin(100, None, 0.0)
    placer.arrivals.note(99, 11.0)
    placer.heard.append(Marker("soon", 0.2, "script", 11.0, 11.5))
    assert not placer.due(0, 100)
    placer.begin(100, None, 14.0)
    placer.arrivals.note(0, 14.5)
    assert placer.due(0, 1) == (Event(-300, "marker", "soon", 20, "script"),)


@pytest.mark.parametrize(
    ("values", "name"),
    [
        (np.float32([255]), "255"),
        (np.float32([0.1]), "0.1"),
        (np.int64([2**60 + 1, -3]), f"{2**60 + 1} -3"),
        (["µ".encode()], "µ"),
        ([b"\x80\x81"], "€\\x81"),
    ],
)
def test_markers_are_named_as_they_were_meant(values, name):
    assert marker_names(values) == [(name, 0)]


def test_one_hot_markers_are_named_by_their_channels():
    labels = one_hot_labels((label, "annotations") for label in ("left", "right", "rest"))
    assert marker_names(np.array([-1, 0, 0.5]), labels) == [("left", 0), ("rest", 0.5)]
    assert not one_hot_labels([("code", "misc")])
