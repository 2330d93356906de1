"""Driving the `rtmeg` command as a user does."""

import csv
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import rtmeg

COMMAND = [sys.executable, "-m", "rtmeg"]
PATIENCE = 120


def run(*arguments, ok=True, **options):
    """Run to the end. With `ok=False` it must fail with one plain message; with None it may."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=200, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert ok in (done.returncode == 0, None), done.stdout + done.stderr
    return done


def write(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def rows(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def table(path):
    return np.atleast_1d(np.genfromtxt(path, names=True, delimiter="\t"))


def positions(results):
    return np.column_stack([results[axis] for axis in "xyz"])


def wait_until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return found


def alive(process):
    """A killed process is a zombie from its first thread's end, but holds files until its last's."""
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and (
            process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
        )
    return False


class Live:
    """A command in its own process group, watched through its status messages."""

    def __init__(self, folder, *arguments, keys=None, prefix=(), **options):
        self.log = Path(folder) / f"log-{time.monotonic_ns()}.txt"
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [*prefix, *COMMAND, *map(str, arguments)],
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                **options,
            )
        self.keys, self._statuses = keys, None

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    @property
    def address(self):
        def printed():
            assert self.process.poll() is None, self.output
            return re.search(r"tcp://\S+:\d+", self.output)

        return wait_until(printed, "the address")[0]

    def status(self, condition=lambda status: status["sample"] > 0):
        """The first status from now on that meets the condition."""
        self._statuses = self._statuses or rtmeg.subscribe(
            "status", address=self.address, keys=self.keys
        )
        while self._statuses.receive(0):
            pass
        deadline = time.monotonic() + PATIENCE
        while True:
            message = self._statuses.receive(1)
            if message and message.topic == "status" and condition(message):
                return message
            assert self.process.poll() is None, self.output
            assert time.monotonic() < deadline, f"{message}\n{self.output}"

    def stream(self, samples):
        """Wait until every working stage has taken in this many more samples."""
        target = self.status()["sample"] + samples
        return self.status(
            lambda status: all(
                stage["state"] == "failed"
                or (stage["state"] == "ready" and (name == "display" or stage["sample"] >= target))
                for name, stage in status["stages"].items()
            )
        )

    def signal_stage(self, name, number):
        stage = self.status(lambda s: s["stages"][name]["state"] == "ready")["stages"][name]
        os.kill(stage["pid"], number)
        return stage

    def command(self, name, value=""):
        rtmeg.command(name, value, address=self.address, keys=self.keys, timeout=PATIENCE)

    def children(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def finish(self, ok=True):
        code = self.process.wait(PATIENCE)
        assert "Traceback" not in self.output, self.output
        assert (code == 0) == ok, self.output

    def interrupt(self, ok=True):
        os.killpg(self.process.pid, signal.SIGINT)
        self.finish(ok)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self._statuses:
            self._statuses.close()
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
