"""Events, reconnections and new measurements in a FieldTrip buffer."""

import socket
from contextlib import closing

import numpy as np
import pytest

from hardware_drivers.fieldtrip.buffer import Buffer
from rtmeg import DeviceError
from rtmeg.acquire.intake import Intake
from rtmeg.drivers import make_driver
from tests.support.devices import collect, opened


@pytest.fixture
def buffer():
    with closing(Buffer(0)) as buffer:
        buffer.put_header(["A"], 100, "<f4", {})
        yield buffer


def ramp(start, stop):
    return np.arange(start, stop, dtype=float)[None]


def reopen(driver):
    driver.close()
    return driver.open()


def test_events_lie_at_their_own_samples_whenever_they_come(buffer):
    buffer.put_data(ramp(0, 50))
    with opened("fieldtrip", port=buffer.server.port) as (driver, array):
        intake, events = Intake(array), []
        for start, samples in [(50, [20, 55, 125]), (80, [51, 79]), (None, [60]), (110, [])]:
            for sample in samples:
                buffer.put_event(sample, "stimulus", str(sample))
            if start:
                buffer.put_data(ramp(start, start + 30))
            events += intake.take(driver.read(0.01)).events
    # Sample 20 came before the recording, which begins at the buffer's sample 50.
    assert sorted((e.sample + 50, e.value) for e in events) == [
        (n, str(n)) for n in (51, 55, 60, 79, 125)
    ]


def test_events_that_the_buffer_has_dropped_are_counted(buffer):
    with opened("fieldtrip", port=buffer.server.port) as (driver, _):
        buffer.put_data(ramp(0, 10))
        for n in range(130):
            buffer.put_event(5, "stimulus", str(n))
        warning, *markers = driver.read(0.1).events
    assert warning.kind == "warning" and warning.value.startswith("30 events")
    assert [int(event.value) for event in markers] == list(range(30, 130))


def test_a_cut_connection_loses_no_sample(buffer):
    with opened("fieldtrip", port=buffer.server.port) as (driver, _):
        buffer.put_data(ramp(0, 30))
        assert not driver.read(0.1).counted
        buffer.server.clients[0].shutdown(socket.SHUT_RDWR)
        buffer.put_data(ramp(30, 280))
        with pytest.raises(DeviceError):
            driver.read(0.1)
        reopen(driver)
        chunks, data = collect(driver, 250)
    np.testing.assert_array_equal(data, ramp(30, 280))
    assert [(c.lost, c.counted, c.behind) for c in chunks] == [(0, True, n) for n in (150, 50, 0)]


@pytest.mark.parametrize(("old", "new"), [(60, 20), (20, 60), (0, 20)])
def test_a_new_measurement_is_noticed_and_read_from_its_start(buffer, old, new):
    with opened("fieldtrip", port=buffer.server.port) as (driver, _):
        buffer.put_data(ramp(0, old))
        driver.read(0.01)
        buffer.put_header(["A"], 100, "<f4", {} if old else {4: b"run\0two\0"})
        buffer.put_data(ramp(1000, 1000 + new))
        with pytest.raises(DeviceError, match="new measurement"):
            driver.read(0.01)
        reopen(driver)
        chunk = driver.read(0.1)
    np.testing.assert_array_equal(chunk.data, ramp(1000, 1000 + new))
    assert not chunk.counted


@pytest.mark.parametrize(("occasion", "first"), [("start", 40), ("restart", 50), ("new part", 0)])
def test_where_a_new_driver_begins(buffer, occasion, first):
    buffer.put_data(ramp(0, 50))
    with closing(make_driver("fieldtrip", {"port": buffer.server.port, "backlog": 0.1})) as driver:
        driver.occasion = occasion
        driver.open()
        buffer.put_data(ramp(50, 60))
        np.testing.assert_array_equal(driver.read(0.1).data, ramp(first, 60))


def test_the_unit_scales_no_trigger(buffer):
    buffer.put_header(["Stiff", "TTL 1", "STI101"], 100, "<i4", {})
    with closing(make_driver("fieldtrip", {"port": buffer.server.port, "unit": "pT"})) as driver:
        driver.trigger_names = ["TTL*"]
        assert driver.open().kinds == ("mag", "stim", "stim")
        buffer.put_data(np.full((3, 1), 12))
        np.testing.assert_allclose(driver.read(0.1).data[:, 0], [12e-12, 12, 12])
