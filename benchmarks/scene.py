"""The 306-channel recording that the speed benchmarks share, made with MNE's forward model."""

from pathlib import Path

import mne
import numpy as np

from tests.support import scenes

ORIGIN = scenes.SQUID_ORIGIN
SOURCE = ORIGIN + np.array([0.045, 0.01, 0.035])
CONFIG = """
[head]
origin = [0.0, 0.0, 0.04]
radius = 0.08
[[clean]]
step = "sss"
window = 4.0
hop = 0.5
[dipole]
window = {window}
hop = 0.02
"""


def squid_raw(seconds: float) -> mne.io.RawArray:
    """A 50 nAm, 20 Hz source in 3 fT/√Hz of noise, with a strong source near the jaw, at 1 kHz."""
    info, rng = scenes.squid_info(), np.random.default_rng(0)
    times = np.arange(round(1000 * seconds)) / 1000
    brain = scenes.dipole_field(info, SOURCE, origin=ORIGIN)
    jaw = scenes.dipole_field(
        info, np.array([0.0, 0.09, -0.06]), 5e-6, np.array([0.01, 0.07, -0.06])
    )
    samples = np.outer(brain, np.cos(2 * np.pi * 20 * times + 0.4)) + np.outer(
        jaw, np.sin(17 * times)
    )
    return mne.io.RawArray(samples + scenes.sensor_noise(info, len(times), rng, 3e-15), info)


def save_scene(
    folder: Path, seconds: float, window: float = 0.1, more: str = ""
) -> tuple[Path, Path]:
    """The recording, and a config with tSSS and 50 fits a second."""
    recording, config = folder / f"scene{seconds:g}_raw.fif", folder / "config.toml"
    squid_raw(seconds).save(recording)
    config.write_text(CONFIG.format(window=window) + more, encoding="utf-8")
    return recording, config
