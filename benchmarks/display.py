"""The window at full HD on a live run of 306 channels at 1 kHz, drawn off screen."""

import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.figures import Figure
from benchmarks.scene import save_scene
from tests.support.running import Live

WARM_UP, SECONDS = 6, 15


def run() -> Iterator[Figure]:
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    from PySide6.QtWidgets import QApplication

    from rtmeg.display.app import run_display

    frames: list[tuple[float, float]] = []

    def tick() -> bool:
        if not frames:
            next(w for w in QApplication.topLevelWidgets() if w.isVisible()).resize(1920, 1080)
        frames.append((time.monotonic(), time.process_time()))
        return frames[-1][0] < frames[0][0] + WARM_UP + SECONDS

    with tempfile.TemporaryDirectory() as name:
        os.environ["RTMEG_STATE_DIR"] = name  # the default layout
        recording, config = save_scene(Path(name), 10, more="[mvar]\ncomponents = 12")
        with Live(name, "replay", recording, "--config", config, "--loop", "--headless") as live:
            live.status()
            run_display(live.address, tick=tick)
        del os.environ["RTMEG_STATE_DIR"]
    counted = [frame for frame in frames if frame[0] > frames[0][0] + WARM_UP]
    wall, cpu = (last - first for first, last in zip(counted[0], counted[-1], strict=True))
    yield Figure("frames a second", (len(counted) - 1) / wall, "", at_least=30)
    yield Figure("CPU time per second", cpu / wall, "s", peer=("a whole core", 1.0), within=0.5)
