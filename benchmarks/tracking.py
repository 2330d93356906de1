"""Head tracking beside MNE: the time and error of a pose, and the live latency that it adds.

The simulator's 306 SQUID channels at 1 kHz, with four coils on a head that drifts all the time.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np

import rtmeg
from benchmarks.figures import Figure
from hardware_drivers.simulator import Simulation
from rtmeg.fif.writer import FifWriter, fif_header
from rtmeg.sensors.info import info_from_array
from rtmeg.sensors.operator import Operator
from rtmeg.tracking import TrackingSettings
from rtmeg.tracking.pos_file import pose_of
from tests.support.running import Live, write
from tests.support.tracking import Tracked, apart

SECONDS, SETTLING = 10, 3
MOVES = [{"start": 0, "duration": SECONDS, "shift": [0.004, 0, -0.008], "turn": [3, 0, 3]}]
CONFIG = """[[clean]]
step = "filter"
highpass = 1.0
[[clean]]
step = "sss"
movement = {}
[dipole]
"""


def _pose_seconds(simulation: Simulation, samples: np.ndarray) -> float:
    """Everything that the tracker does between two hops, from the samples to the row."""
    tracker = TrackingSettings().build(None)
    tracker.bind(simulation.array, Operator())
    times, start, stop = [], 0, tracker.advance(0)
    while stop <= samples.shape[1]:
        tracker.learn(samples[:, start:stop].copy())
        began = time.process_time()
        start, stop = stop, tracker.advance(stop)
        times.append(time.process_time() - began)
    return float(np.mean(times[5:]))


def _mne_poses(simulation: Simulation, samples: np.ndarray) -> tuple[float, np.ndarray]:
    raw = mne.io.RawArray(samples, info_from_array(simulation.array))
    began = time.process_time()
    amplitudes = mne.chpi.compute_chpi_amplitudes(raw, t_step_min=0.08, t_window=0.2)
    places = mne.chpi.compute_chpi_locs(raw.info, amplitudes, t_step_max=0.05)
    rows = mne.chpi.compute_head_pos(raw.info, places)
    return time.process_time() - began, rows


def _latency(folder: Path, recording: Path, tracked: bool) -> float:
    text = "[tracking]\n" * tracked + CONFIG.format(str(tracked).lower())
    config, out = write(folder / "config.toml", text), folder / f"out-{tracked}"
    with Live(folder, "replay", recording, "--config", config, "--headless", "--out", out) as live:
        dipoles = rtmeg.subscribe("dipole", address=live.address, timeout=120)
        latencies = [time.time() - m["arrived"] for m in dipoles if m["time"] > SETTLING]
        live.finish()
    return float(np.median(latencies))


def run() -> Iterator[Figure]:
    room = {"mains": 5e-12, "drift": 5e-11, "far": 5e-12, "gain_error": 0.002}
    simulation = Simulation(array="squid", coils=[83, 143, 203, 263], moves=MOVES, **room)
    samples = simulation.read(1000 * SECONDS)
    # The difference of two lengths leaves out MNE's set-up.
    (short, few), (long, rows) = (_mne_poses(simulation, samples[:, :n]) for n in (500, 2100))
    peer = ("MNE", (long - short) / (len(rows) - len(few)))
    yield Figure("a pose", _pose_seconds(simulation, samples), "s", peer, faster=100)
    ours = Tracked(simulation.array, samples[:, :2100])
    errors = [
        1e3 * np.mean(list(map(apart, poses, simulation.poses(1000 * times))))
        for poses, times in (
            (ours.poses(0.3), ours.column("time", 0.3)),
            (map(pose_of, rows), rows[:, 0]),
        )
    ]
    yield Figure("its error", errors[0], "mm", ("MNE", errors[1]), at_most=0.5)
    with tempfile.TemporaryDirectory() as name:
        recording = Path(name) / "moving_raw.fif"
        writer = FifWriter(recording, fif_header(simulation.array), 1 << 30)
        writer.append(0, samples)
        writer.close()
        plain, tracked = (_latency(Path(name), recording, on) for on in (False, True))
    yield Figure("median latency, compensated", tracked, "s", ("untracked", plain), within=1.25)
