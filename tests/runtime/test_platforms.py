"""What differs on Windows and macOS, as far as Linux can imitate it."""

import asyncio
import fcntl
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import zmq

from rtmeg import clock
from rtmeg.fif import disk
from rtmeg.transport.sockets import LOOPBACK, Keys, Sockets, waiting


def test_unix_time_is_finer_than_a_clock_that_steps_by_16_ms(monkeypatch):
    class Coarse:
        """Each look at either clock takes 10 µs."""

        now = 1000.004

        def counter(self):
            self.now += 1e-5
            return self.now - 900

        def time(self):
            return (self.counter() + 900) * 64 // 1 / 64

        def sleep(self, seconds):
            time.sleep(3600 * seconds)

    host = Coarse()
    monkeypatch.setattr(clock, "time", host)
    monkeypatch.setattr(clock, "monotonic", host.counter)
    unix = clock.unix_clock()
    for _ in range(20):
        host.now += 0.0037
        assert unix() == pytest.approx(host.now, abs=1e-4, rel=0)


def test_a_file_that_someone_holds_open_is_replaced_once_they_let_go(tmp_path, monkeypatch):
    refusals, replace = [PermissionError()] * 2, Path.replace

    def held(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    monkeypatch.setattr(Path, "replace", held)
    (tmp_path / "new").write_text("x")
    disk.replace(tmp_path / "new", tmp_path / "run.json")
    assert (tmp_path / "run.json").read_text() == "x"


@pytest.mark.parametrize("supported", [True, False])
def test_the_drives_cache_is_flushed_where_that_is_possible(monkeypatch, supported):
    calls = []

    def control(descriptor, command):
        if not supported:
            raise OSError
        calls.append(command)

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("fsync"))
    disk.sync(1)
    assert calls == [51 if supported else "fsync"]


def test_keys_are_checked_without_an_event_loop(monkeypatch):
    monkeypatch.delattr(asyncio, "new_event_loop")
    pairs = [[key.decode() for key in zmq.curve_keypair()] for _ in range(3)]
    server, friend, stranger = (Sockets(Keys(*pair, pairs[0][0])) for pair in pairs)
    server.admit([pairs[1][0]])
    inlet = server.open(zmq.PULL)
    port, outlets = server.bind(inlet), []
    for name, client in ((b"stranger", stranger), (b"friend", friend)):
        outlets.append(client.open(zmq.PUSH))
        client.connect(outlets[-1], LOOPBACK, port)
        outlets[-1].send(name)
    assert (waiting(inlet, 20_000), waiting(inlet, 200)) == ([b"friend"], None)
    for sockets in (server, friend, stranger):
        sockets.close()


def test_a_stage_does_not_wait_on_its_standard_input_and_outlives_ctrl_break():
    script = """
import os, signal, rtmeg.worker as worker
signal.SIGBREAK = signal.SIGUSR1
def check(link):
    os.kill(os.getpid(), signal.SIGBREAK)
    print(os.path.samestat(os.fstat(0), os.stat(os.devnull)), link.orphaned)
worker._display = check
worker.main()
"""
    with subprocess.Popen([sys.executable, "-uc", script], stdin=-1, stdout=-1) as stage:
        contact = b'{"name": "display", "host": "127.0.0.1", "control_port": %d, "keys": null}\n'
        sockets = Sockets()
        control = sockets.open(zmq.ROUTER)
        stage.stdin.write(contact % sockets.bind(control))
        stage.stdin.flush()
        assert stage.stdout.readline() == b"True False\n"
        stage.kill()
        sockets.close()
