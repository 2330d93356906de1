"""Files that describe a system rather than a recording: calibration, cross-talk, covariance."""

import re
from pathlib import Path

import numpy as np

from rtmeg.errors import InputError
from rtmeg.fif import tags as fif_tags
from rtmeg.limits import MAX_CHANNELS
from rtmeg.localize.whitening import Covariance
from rtmeg.sensors.calibration import CrossTalk, FineCalibration
from rtmeg.text.decoding import read_text, reading

_DECOUPLER, _CHANNEL_NAMES = 800, 3417
_BY_COLUMN = 0x4010  # the upper half of a tag's type, for a compressed-column matrix


def read_calibration(path: Path) -> FineCalibration:
    """A MEGIN `sss_cal.dat`: per line a channel, its 12 `loc` numbers and 1 or 3 corrections."""
    names, rows = [], []
    for number, line in enumerate(read_text(Path(path), "fine calibration").split("\n"), 1):
        cells = re.sub(r'[;"]', " ", line.partition("#")[0]).replace("−", "-").split()
        if not cells:
            continue
        try:
            values = [float(cell.replace(",", ".")) for cell in cells[1:]]
            if len(values) not in (13, 15) or not np.isfinite(values).all():
                raise ValueError
        except ValueError:
            raise InputError(
                f"Line {number} of the fine calibration {path} should hold a channel and 13 or "
                f"15 numbers, but reads: {line.strip()[:60]}"
            ) from None
        names.append(f"MEG{int(cells[0]):04d}" if cells[0].isdecimal() else cells[0])
        rows.append(values + [0.0] * (15 - len(values)))
    table = np.array(rows).reshape(-1, 15)
    return FineCalibration(names, table[:, :12], table[:, 12:])


def read_cross_talk(path: Path) -> CrossTalk:
    """A MEGIN `ct_sparse.fif`. MNE has no public reader for it."""
    with reading(Path(path), "cross-talk file"), Path(path).open("rb") as file:
        tags = {tag.kind: tag for tag in fif_tags.walk(file)}
        if not {_DECOUPLER, _CHANNEL_NAMES} <= tags.keys():
            raise ValueError("it holds no cross-talk matrix")
        listed = fif_tags.content(file, tags[_CHANNEL_NAMES]).partition(b"\0")[0]
        names = listed.decode("latin-1").split(":")
        stored = fif_tags.content(file, tags[_DECOUPLER])
        count, n_rows, n_columns, _ = np.frombuffer(stored[-16:], ">i4").tolist()
        if not n_rows == n_columns == len(names) <= MAX_CHANNELS:
            raise ValueError(f"its matrix is {n_rows} × {n_columns} for {len(names)} channels")
        values = np.frombuffer(stored, ">f4", count)
        minor = np.frombuffer(stored, ">i4", count, 4 * count)
        starts = np.frombuffer(stored, ">i4", n_rows + 1, 8 * count)
        major = np.searchsorted(starts, np.arange(count), side="right") - 1
        matrix = np.zeros((n_rows, n_rows))
        matrix[major, minor] = values
    return CrossTalk(names, matrix.T if tags[_DECOUPLER].type >> 16 == _BY_COLUMN else matrix)


def read_covariance(path: Path) -> Covariance:
    """A noise covariance saved by MNE."""
    import mne

    from rtmeg.sensors.info import projectors_from_mne

    with reading(Path(path), "noise covariance"):
        stored = mne.read_cov(path, verbose="error")
    matrix = np.diag(stored["data"]) if stored["diag"] else np.array(stored["data"], dtype=float)
    return Covariance(stored["names"], matrix, projectors_from_mne(stored["projs"]), stored["bads"])
