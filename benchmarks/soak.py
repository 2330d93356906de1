"""30 minutes at 306 channels and 1 kHz, with 100 seeded kills and freezes of the later stages."""

import os
import signal
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import mne
import numpy as np

from benchmarks.figures import Figure
from benchmarks.memory import pss_mb
from benchmarks.scene import save_scene
from tests.support.running import Live, table

LONG = True
SECONDS, FAULTS = 1800, 100
STAGES = ("recorder", "clean", "dipole", "mvar")
_CALM = 25  # seconds without faults before memory is read, so that restarted stages have filled up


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


def _torment(live: Live) -> list[float]:
    """Deal the faults, and return the memory at minute five and at the end."""
    rng = np.random.default_rng(0)
    readings = [SECONDS / 6, SECONDS - 8]
    slots = np.r_[
        np.linspace(10, readings[0] - _CALM, FAULTS // 6),
        np.linspace(readings[0] + 5, readings[1] - _CALM, FAULTS - FAULTS // 6),
    ]
    memory = []
    for moment in sorted([*slots, *readings]):
        live.status(lambda status, moment=moment: status["sample"] >= 1000 * moment)
        if moment in readings:
            memory.append(pss_mb(live))
        elif rng.random() < 0.5:
            live.signal_stage(str(rng.choice(STAGES)), signal.SIGKILL)
        else:
            pid = live.signal_stage(str(rng.choice(STAGES)), signal.SIGSTOP)["pid"]
            time.sleep(rng.uniform(0.5, 5))
            with suppress(ProcessLookupError):
                if any(child.pid == pid for child in live.children()):
                    os.kill(pid, signal.SIGCONT)
    return memory
