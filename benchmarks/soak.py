"""30 minutes at 306 channels and 1 kHz, with 100 seeded kills and freezes of the later stages.

`python -m benchmarks.soak --runs` deals them to a preview in which runs start and stop all along,
with head tracking, a template head and phase-locked pulses.
"""

import argparse
import json
import os
import signal
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import cycle
from pathlib import Path

import mne
import numpy as np
import tomli_w

from benchmarks.figures import Figure
from benchmarks.memory import pss_mb
from benchmarks.scene import save_scene
from rtmeg.drivers import make_driver
from rtmeg.types import Json
from tests.support.running import Live, rows, table, write

LONG = True
SECONDS, FAULTS = 1800, 100
_CALM = 25  # seconds without faults before memory is read, so that restarted stages have filled up
_LANDMARKS = {"nasion": [0, 0.1, 0], "lpa": [-0.075, 0, 0], "rpa": [0.075, 0, 0]}


def _day(seconds: int) -> Json:
    """A head that shifts and turns every 20 s, with all that follows it switched on."""
    moves = [
        {"start": start, "shift": [0.003 * sign, 0, 0], "turn": [0, 0, 3 * sign]}
        for start, sign in zip(range(20, seconds, 20), cycle((1, -1)))
    ]
    source = {"driver": "simulator", "array": "squid", "coils": [293, 307, 314, 321]}
    source |= {"gain_error": 0.001, "mains": 2e-12, "far": 2e-12, "drift": 2e-11}  # a shielded room
    rhythm = {"position": [0.04, 0.0, 0.04], "frequency": 10.0}
    return {
        "source": source | {"moves": moves, "dipoles": [rhythm]},
        "head": {"origin": [0.0, 0.0, 0.04], "bem": "template", "landmarks": _LANDMARKS},
        "tracking": {},
        "clean": [{"step": "filter", "highpass": 2.0}, {"step": "sss", "movement": True}],
        "dipole": {},
        "mvar": {"components": 32},
        "phase": {"position": [0.04, 0.0, 0.08], "target": 0, "armed": True},
    }


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        recording, config = save_scene(folder, 60, more="[mvar]\ncomponents = 32")
        arguments = ("replay", recording, "--config", config, "--loop", "--headless")
        with Live(folder, *arguments, "--duration", SECONDS, "--out", folder / "out") as live:
            memory = _torment(live)
            live.finish()
        source = mne.io.read_raw_fif(recording).get_data()
        recorded = mne.io.read_raw_fif(folder / "out" / "acquired_raw.fif")
        wrong = abs(1000 * SECONDS - recorded.n_times)
        for start in range(0, recorded.n_times, source.shape[1]):
            piece = recorded.get_data(start=start, stop=start + source.shape[1])
            wrong += (piece != source[:, : piece.shape[1]]).any(axis=0).sum()
        fitted = table(folder / "out" / "dipoles.tsv")["sample"]
        yield Figure(
            f"samples lost, repeated or changed, in {len(recorded.filenames)} files",
            wrong,
            "",
            at_most=0,
        )
        yield Figure(
            "dipole rows repeated or out of order", (np.diff(fitted) <= 0).sum(), "", at_most=0
        )
        yield Figure("windows with a dipole row", 100 * len(fitted) / (50 * SECONDS - 4), "%")
        yield Figure(
            "PSS at the end", memory[1], "MB", peer=("at minute five", memory[0]), within=1.05
        )


def _torment(live: Live, before_fault: Callable[[], None] = lambda: None) -> list[float]:
    """Deal the faults, and return the memory at minute five and at the end."""
    rng = np.random.default_rng(0)
    readings = [SECONDS / 6, SECONDS - 8]
    slots = np.r_[
        np.linspace(10, readings[0] - _CALM, FAULTS // 6),
        np.linspace(readings[0] + 5, readings[1] - _CALM, FAULTS - FAULTS // 6),
    ]
    memory, stages = [], sorted(live.status()["stages"].keys() - {"acquisition"})
    for moment in sorted([*slots, *readings]):
        live.status(lambda status, moment=moment: status["sample"] >= 1000 * moment)
        if moment in readings:
            memory.append(pss_mb(live))
            continue
        before_fault()
        if rng.random() < 0.5:
            live.signal_stage(str(rng.choice(stages)), signal.SIGKILL)
        else:
            pid = live.signal_stage(str(rng.choice(stages)), signal.SIGSTOP)["pid"]
            time.sleep(rng.uniform(0.5, 5))
            with suppress(ProcessLookupError):
                if any(child.pid == pid for child in live.children()):
                    os.kill(pid, signal.SIGCONT)
    return memory


def with_runs() -> Iterator[Figure]:
    """Just before each fault, a run begins, ends or gives way to the next."""
    rng = np.random.default_rng(1)

    def press() -> None:
        if live.status()["day"]["state"] == "recording":
            live.command(str(rng.choice(["end_run", "next_run"])))
        else:
            live.command("record", rng.uniform(0, 5))
        live.command("arm")

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        config = write(folder / "day.toml", tomli_w.dumps(_day(SECONDS)))
        arguments = ("run", config, "--preview", "--headless", "--duration", SECONDS)
        with Live(folder, *arguments, "--out", folder / "out") as live:
            live.stream(1000)  # the head model is built
            memory = _torment(live, press)
            live.finish()
        runs = {json.loads(p.read_bytes())["run"]: p.parent for p in folder.glob("out/*/run.json")}
        wrong, disordered = _examine([runs[number] for number in sorted(runs)])
        states = [json.loads((run / "run.json").read_bytes())["state"] for run in runs.values()]
        kinds = [event["kind"] for run in runs.values() for event in rows(run / "events.tsv")]
    yield Figure("runs that are not complete", len(runs) - states.count("complete"), "", at_most=0)
    yield Figure("pulses sent", kinds.count("pulse"), "", at_least=1)
    yield Figure(f"samples lost, repeated or changed, in {len(runs)} runs", wrong, "", at_most=0)
    yield Figure("dipole rows repeated or out of order", disordered, "", at_most=0)
    yield Figure(
        "PSS at the end", memory[1], "MB", peer=("at the first reading", memory[0]), within=1.05
    )


def _examine(runs: list[Path]) -> tuple[int, int]:
    """Against the simulator, played again from its seed."""
    options = _day(SECONDS)["source"]
    source = make_driver(options.pop("driver"), options)
    source.open()
    position = wrong = disordered = 0
    for folder in runs:
        summary = json.loads((folder / "run.json").read_bytes())
        recorded = mne.io.read_raw_fif(folder / "acquired_raw.fif").get_data()
        while position < summary["stream_start"]:
            position += source.generate(min(1000, summary["stream_start"] - position)).data.shape[1]
        expected = source.generate(recorded.shape[1]).data
        position += recorded.shape[1]
        wrong += abs(summary["samples"] - recorded.shape[1])
        wrong += (abs(recorded - expected) > 1e-18).any(axis=0).sum()
        disordered += (np.diff(table(folder / "dipoles.tsv")["sample"]) <= 0).sum()
    return wrong, disordered


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--runs", action="store_true", help="start and stop runs in a preview")
    mne.set_log_level("error")
    figures = list(with_runs() if parser.parse_args().runs else run())
    print(*figures, sep="\n")
    raise SystemExit(not all(figure.met for figure in figures))
