"""Source maps as `.stc` files, appended as they come, for `mne.read_source_estimate`."""

import struct
from pathlib import Path

from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Result
from rtmeg.text.tables import Table
from rtmeg.types import Vector


class _StcFile:
    def __init__(self, path: Path, vertices: Vector, start: float, step: float) -> None:
        self.path, self.size = path, len(vertices)
        header = struct.pack(">ffI", 1e3 * start, 1e3 * step, self.size)
        self._count_at = len(header) + 4 * self.size
        path.write_bytes(header + vertices.astype(">u4").tobytes() + bytes(4))

    def put(self, number: int, values: Vector) -> None:
        """Maps that were skipped before this one read as zero."""
        with self.path.open("r+b") as file:
            file.seek(self._count_at + 4 + 4 * self.size * number)
            file.write(values.astype(">f4").tobytes())
            file.seek(self._count_at)
            file.write(struct.pack(">I", number + 1))


class EstimateSaver:
    def __init__(self, folder: Path, array: SensorArray, hop: float) -> None:
        self._folder, self._sfreq = folder, array.sfreq
        self._hop, self._first = array.samples(hop), 0
        self._files: list[_StcFile] = []

    def write(self, result: Result) -> None:
        if result.data is None:
            return
        if result.topic == "space" and not self._files:
            self._begin(result.sample, result.data)
        elif result.topic == "sources":
            at = 0
            for file in self._files:
                file.put(
                    (result.sample - self._first) // self._hop, result.data[at : at + file.size]
                )
                at += file.size

    def _begin(self, sample: int, space: Vector) -> None:
        table = Table(self._folder / "source_space.tsv", ["part", "vertex", "x", "y", "z"])
        for x, y, z, part, vertex in space.tolist():
            table.add({"part": int(part), "vertex": int(vertex), "x": x, "y": y, "z": z})
        table.flush()
        self._first, times = sample, (sample / self._sfreq, self._hop / self._sfreq)
        self._files = [
            _StcFile(self._folder / f"sources-{name}.stc", space[space[:, 3] == part, 4], *times)
            for part, name in enumerate(("lh", "rh") if space[:, 3].any() else ("vl",))
        ]

    def close(self) -> None:
        pass
