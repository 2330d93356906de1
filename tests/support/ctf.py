"""A CTF `.res4` file for a real recording's sensors, laid out from the format's offsets."""

import struct

import numpy as np

GAINS = (-2e9, 2.0**20, 1.0)  # sensor, quantum, input
_TYPES = {5001: 5, 5002: 0, 5003: 1, 5004: 1}


def res4(info, n_samples):
    """For the MEG and reference channels of `info`, with a filter and third-order compensation."""
    count = len(info["chs"])
    content = bytearray(b"MEG42RS\0".ljust(1844, b"\0"))
    struct.pack_into(">ih2xddh", content, 1288, n_samples, count, info["sfreq"], 1.0, 1)
    struct.pack_into(">i", content, 1836, 4)
    content += b"run\0" + struct.pack(">hdiihd", 1, 60.0, 1, 3, 1, 2.0)
    content += b"".join(name.encode().ljust(32, b"\0") for name in info.ch_names)
    # CTF's device frame is MNE's, turned by 45 degrees and raised by 19 cm.
    turn = np.array([[1, 1, 0], [-1, 1, 0], [0, 0, 2**0.5]]) / 2**0.5
    for ch in info["chs"]:
        coil, grade = ch["coil_type"] & 0xFFFF, ch["coil_type"] >> 16
        position, normal = 100 * (turn @ ch["loc"][:3] - [0, 0, 0.19]), turn @ ch["loc"][9:]
        record = struct.pack(">hhi4dhh4x", _TYPES[coil], 0, 0, *GAINS, 0.0, 2, grade)
        for place in (position, position + 5 * normal):
            record += struct.pack(">3d8x3d8xh6xd", *place, *normal, 2, 2.5)
        content += record.ljust(1328, b"\0")
    [table] = [entry["data"] for entry in info["comps"] if entry["kind"] == 3]
    content += struct.pack(">h", table["nrow"])
    references = b"".join(name.encode().ljust(31, b"\0") for name in table["col_names"])
    for name, weights in zip(table["row_names"], table["data"], strict=True):
        content += struct.pack(">32s4s4xh1550s", name.encode(), b"G3BR", len(weights), references)
        content += weights.astype(">f8").tobytes().ljust(400, b"\0")
    return bytes(content)
