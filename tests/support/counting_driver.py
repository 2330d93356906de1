"""A device for fault tests. It counts its samples, and misbehaves as files in a folder tell it."""

import os
import time
from pathlib import Path

import numpy as np

from rtmeg import Chunk, DeviceError, Driver, DriverSettings, SensorArray


class CountingDriver(Driver):
    class Settings(DriverSettings):
        folder: Path

    def _told(self, name):
        return (self.settings.folder / name).exists()

    def open(self):
        if self._told("unplugged"):
            raise DeviceError("nothing is plugged in")
        self.names = ["COUNT", "A", "B", "C"] if self._told("changed") else ["COUNT", "A", "B"]
        self.rng, self.start, self.count = np.random.default_rng(0), time.monotonic(), 0
        return SensorArray.create(self.names, 500.0)

    def read(self, timeout):
        if self._told("unplugged"):
            raise DeviceError("the cable is out")
        time.sleep(0.02)
        n = 0 if self._told("stalled") else int(500 * (time.monotonic() - self.start)) - self.count
        data = self.rng.standard_normal((len(self.names), n))
        data[0] = self.count + 1 + np.arange(n)
        self.count += n
        return Chunk(data) if n else None


def install(folder):
    """Register the driver as a lab's package would; return the environment that finds it."""
    package = folder / "counting-1.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Name: counting\nVersion: 1\n")
    (package / "entry_points.txt").write_text(
        f"[rtmeg.drivers]\ncounting = {__name__}:CountingDriver\n"
    )
    return os.environ | {
        "PYTHONPATH": os.pathsep.join([str(folder), str(Path(__file__).parents[2])])
    }
