"""Memory of all processes of a run with its window: the demo, 306 channels recorded, and an MRI."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.figures import DATA, Figure
from benchmarks.scene import save_scene
from tests.support.running import Live

PERSON = DATA / "person"
_ANATOMY = """
[head]
bem = '{0}/bem-sol.fif'
trans = '{0}/trans.fif'
mri = '{0}/brain.mgz'
atlas = '{0}/aseg.mgz'
[dipole]
"""


def _processes(live: Live) -> list[psutil.Process]:
    return [psutil.Process(live.process.pid), *live.children()]


def pss_mb(live: Live) -> float:
    """Proportional set size of the command and its children (Linux)."""
    total = 0
    for process in _processes(live):
        with suppress(psutil.NoSuchProcess):
            total += process.memory_full_info().pss
    return total / 1e6


def alone_mb(live: Live) -> float:
    """What PSS would be if no other program shared the libraries: each file's pages count once."""
    private, files = 0, {}
    for process in _processes(live):
        for area in process.memory_maps():
            private += area.anonymous
            files[area.path] = max(files.get(area.path, 0), area.rss - area.anonymous)
    return (private + sum(files.values())) / 1e6


def _measure(
    name: str, folder: Path, *arguments: object, most: float, out: bool = False
) -> Iterator[Figure]:
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen"}
    with Live(folder, *arguments, env=environment) as live:
        live.stream(1)  # a process that has compiled or built something keeps more memory
        live.interrupt()
    recorded = ("--out", folder / "out") if out else ()
    with Live(folder, *arguments, *recorded, env=environment) as live:
        live.stream(30_000)
        early = alone_mb(live)
        live.stream(60_000)
        late, pss = alone_mb(live), pss_mb(live)
        live.interrupt()
    yield Figure(f"{name}, PSS", pss, "MB", at_most=most)
    yield Figure(f"{name}, as if alone", late, "MB", ("a third of the way", early), within=1.05)


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        yield from _measure("the demo", folder, "demo", most=650)
        recording, config = save_scene(folder, 30, more="[mvar]\ncomponents = 32")
        replay = "replay", recording, "--config", config, "--loop"
        yield from _measure("306 channels, recorded", folder, *replay, most=650, out=True)
        if PERSON.exists():
            config.write_text(_ANATOMY.format(PERSON.resolve()), encoding="utf-8")
            replay = "replay", PERSON / "audvis_raw.fif", "--config", config, "--loop"
            yield from _measure("376 channels with an MRI", folder, *replay, most=800)
