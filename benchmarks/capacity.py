"""Where one machine ends: recording, regression, tSSS, filters, 50 fits a second and MVAR.

The source is the simulator, whose own cost is in the total.
"""

import json
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import mne

from benchmarks.figures import Figure, save_curves
from tests.support.running import COMMAND, table, write

LONG = True
CHANNELS, RATES, SECONDS = (129, 255, 384, 768, 1026), (1000, 3000, 6000, 12000, 24000), 300
CONFIG = """
[source]
driver = "simulator"
sensors = {sensors}
sfreq = {sfreq}
[[clean]]
step = "gradiometry"
[[clean]]
step = "sss"
window = 4.0
[[clean]]
step = "filter"
highpass = 2
lowpass = 100
[dipole]
hop = 0.02
[mvar]
components = 32
decimate = {decimate}
"""


def _rtmeg(folder: Path, channels: int, sfreq: int, *arguments: str) -> str:
    text = CONFIG.format(sensors=(channels - 9) // 3, sfreq=sfreq, decimate=sfreq // 500)
    command = [*COMMAND, arguments[0], write(folder / "c.toml", text), "--headless", *arguments[1:]]
    return subprocess.run(command, capture_output=True, text=True, cwd=folder).stdout


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder, curves = Path(name), {}
        _rtmeg(folder, 384, 6000, "run", "--duration", str(SECONDS), "--out", "out")
        summary = json.loads((folder / "out" / "run.json").read_text())
        recorded = mne.io.read_raw_fif(folder / "out" / "acquired_raw.fif").n_times
        skipped = sum(stage["skipped"] for stage in summary["stages"].values())
        lost = 6000 * SECONDS - recorded + summary["lost"]
        yield Figure(f"384 channels at 6 kHz for {SECONDS} s, samples lost", lost, "", at_most=0)
        yield Figure("windows skipped", skipped, "", at_most=0)
        yield Figure(
            "fits", len(table(folder / "out" / "dipoles.tsv")), "", at_least=50 * SECONDS - 4
        )
        for channels in CHANNELS:
            curves[f"{channels} channels"] = curve = [float("nan")] * len(RATES)
            for number, sfreq in enumerate(RATES):
                used = re.search(r"using (\S+) of", _rtmeg(folder, channels, sfreq, "bench"))
                curve[number] = float(used[1]) if used else float("nan")
                verdict = "" if used else ", does not keep up"
                yield Figure(f"{channels} channels at {sfreq} Hz{verdict}", curve[number], "cores")
                if not used:
                    break
    save_curves("capacity", RATES, {"": curves}, "sampling rate (Hz)", "cores used", log=True)
