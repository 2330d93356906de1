"""Delivery, on a clock that the test winds."""

import os
import select
import socket
import time
import uuid
from unittest.mock import Mock

import pytest
from pythonosc.osc_message import OscMessage

from rtmeg import Block
from rtmeg.cli import headroom
from rtmeg.errors import InputError
from rtmeg.jobs.job import Job
from rtmeg.outputs.lsl import load_pylsl
from rtmeg.outputs.pulses import PulseRelay
from rtmeg.runtime.stages.acquisition import Acquisition
from rtmeg.runtime.tasks import SourceTask
from rtmeg.stream.block import Event, Result
from tests.support.phase import build, configure, rhythm

pty = pytest.importorskip("pty")
SAMPLES = rhythm(1)[:, :10]


class Rig:
    """Sample n of a 1 kHz device arrives at n ms, in blocks of ten."""

    def __init__(self, speed=None, resumed=False, interval=0.5, **outputs):
        self.box, self.port = pty.openpty()
        keys = {"target": [0, 180], "interval": interval}
        config = configure(outputs={"serial": os.ttyname(self.port)} | outputs, **keys)
        self.time, self.position, self.log = 0.0, 0, []
        self.relay = PulseRelay(config, build(1000, **keys), speed, resumed, self.now, self.publish)
        self.stream(250)

    def now(self):
        self.time += 1e-5
        return self.time

    def publish(self, results):
        self.log += [(r.values["kind"], r.values["value"], self.time) for r in results]

    def stream(self, blocks, results=(), events=(), arrived=None):
        for _ in range(blocks):
            block = Block(self.position, SAMPLES, events)
            self.position = block.stop
            self.time = block.arrived = max(self.time, arrived or (block.stop - 1) / 1000)
            self.relay.take(list(results), block)

    def plan(self, flags=0, **more):
        """A pulse, due 31 ms after the next block."""
        pulse = Result.of_event(Event(self.position + 40, "pulse", "180", 0, "phase"))
        pulse.flags = flags
        self.stream(1, [pulse], **more)
        return pulse.sample / 1000

    def deliver(self):
        self.relay.deliver(lambda: setattr(self, "time", self.time + 0.002))
        sent = b""
        while select.select([self.box], [], [], 0.05)[0]:
            sent += os.read(self.box, 100)
        return sent, [(kind, value) for kind, value, _ in self.log]


def test_a_pulse_leaves_lead_before_it_is_due_by_every_way():
    lsl, name = load_pylsl(), "s" + uuid.uuid4().hex
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(30)
        osc = f"127.0.0.1:{listener.getsockname()[1]}"
        rig = Rig(lsl=["pulses"], name=name, osc=osc, serial_byte=7, serial_reset=0.005)
        inlet = lsl.StreamInlet(lsl.resolve_byprop("name", f"{name}-pulses", timeout=30)[0])
        inlet.open_stream(30)
        due, before = rig.plan(), lsl.local_clock()
        assert rig.deliver() == (b"\x08\0", [("pulse", "180")])
        assert rig.log[0][2] == pytest.approx(due - 0.01, abs=1e-4)
        marker, stamp = inlet.pull_sample(30)
        assert marker == ["180"] and before < stamp - 0.01 < lsl.local_clock()
        inlet.close_stream()
        assert OscMessage(listener.recv(999)).params == ["180", 2540, pytest.approx(0.01, abs=1e-4)]


def test_late_pulses_are_dropped_and_then_warned_of():
    rig = Rig()
    for _ in range(5):
        rig.time = rig.plan() - 0.01 + 0.003
        sent, log = rig.deliver()
        rig.stream(60)
    assert not sent and log[:5] == [("dropped", "late")] * 5 and log[5][0] == "warning"


@pytest.mark.parametrize("stall", [0.1, 1.5, 20.0])
def test_no_pulse_leaves_while_a_source_catches_up(stall):
    rig = Rig()
    began = rig.time + stall
    for n in range(int(100 * stall) - 4):  # at five times real time, all of them old
        (rig.plan if n % 7 == 0 else lambda **k: rig.stream(1, **k))(arrived=began + 0.002 * n)
        rig.relay.deliver(lambda: setattr(rig, "time", rig.time + 0.002))
    sent, log = rig.deliver()
    assert not sent and {kind for kind, _ in log} <= {"dropped", "warning"} and log


@pytest.mark.parametrize("why", ["disarm", "gap", "flagged signal"])
def test_a_waiting_pulse_is_overtaken(why):
    rig = Rig()
    rig.plan()
    if why == "flagged signal":
        rig.stream(1, [Result("phase", rig.position, {"armed": 1}, 4)])
    else:
        rig.stream(1, events=(Event(rig.position, why),))
    assert rig.deliver() == (b"", [("dropped", why)])


def test_a_restarted_stage_sends_no_old_pulse_and_keeps_the_interval():
    rig = Rig(resumed=True, interval=5.0)
    rig.plan(flags=2)
    assert rig.deliver() == (b"", [])
    rig.plan()
    assert rig.deliver() == (b"", [("dropped", "too soon after the last")])


@pytest.mark.parametrize(
    ("speed", "asked", "sent"), [(1, False, b""), (1, True, b"\2"), (4, True, b"")]
)
def test_a_replay_drives_the_box_only_if_asked_and_in_real_time(speed, asked, sent):
    rig = Rig(speed, serial_in_replay=asked)
    rig.plan()
    assert rig.deliver() == (sent, [("pulse", "180")])


def test_a_byte_that_has_left_counts_as_sent_though_the_process_is_then_held_up(monkeypatch):
    rig, write = Rig(), os.write
    rig.plan()
    monkeypatch.setattr(os, "write", lambda *given: (write(*given), time.sleep(0.1))[0])
    assert rig.deliver() == (b"\2", [("pulse", "180")])


def test_a_bench_starts_disarmed_whatever_the_config_says(monkeypatch, tmp_path):
    jobs = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(headroom, "run_live", lambda job, *_: jobs.append(job))
    with pytest.raises(InputError, match="too short"):
        headroom.bench(Job(config=configure(armed=True)), False)
    assert jobs[0].config.phase.armed is False


@pytest.mark.parametrize(("resume", "expected"), [(None, []), (Mock(), ["disarm"])])
def test_a_restart_of_acquisition_disarms_since_a_command_may_be_lost(resume, expected):
    task = SourceTask(Mock(given=configure(armed=True)), 1, resume)
    assert [event.kind for event in Acquisition(Mock(), task)._commands] == expected


def test_a_box_that_is_absent_or_unplugged(tmp_path):
    with pytest.raises(InputError, match="cannot open the trigger box"):
        Rig(serial=str(tmp_path / "none"))
    rig = Rig()
    os.close(rig.box)
    rig.plan()
    with pytest.raises(OSError, match="trigger box was lost"):
        rig.deliver()
    assert rig.log[0][:2] == ("dropped", "the trigger box failed")
