"""What kind a file is, told from its first bytes, so that advice about it can be followed."""

import codecs
import re
from pathlib import Path

FIF, TEXT, BINARY = "a FIF file", "text", "a binary file"
FOLDER, GZIP, XDF = "a folder", "compressed with gzip", "an XDF recording"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNATURES = {
    rb"\0\0\0d\0\0\0\x1f": FIF,
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"\x89HDF": "an HDF5 file",
    rb"\x93NUMPY": "a NumPy file",
    rb"PK\x03\x04.*(xl/|\[Content_Types\]|opendocument)": "a workbook or another office document",
    rb"\xd0\xcf\x11\xe0": "a workbook or another office document",
    rb"PK\x03\x04": "a zip archive",
    rb"\x1f\x8b": GZIP,
    rb"XDF:": XDF,
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"\{\\rtf": "rich text (RTF)",
    rb"(?i)\s*<(!doctype html|html)": "a web page",
    rb"version https://git-lfs|/annex/objects/": "a Git pointer to a file that was not fetched",
}
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1c-\x1f]")
_TAKEN = {
    "geometry": "a FIF file, or a text table with the columns name, Px, Py, Pz, Ox, Oy, Oz",
    "head transform": "a FIF file, or four rows of four numbers as plain text",
    "slot map": "a text table with the columns sensor and slot",
    "config": "TOML, saved as plain text",
    "fine calibration": "MEGIN's sss_cal.dat",
    "cross-talk file": "MEGIN's ct_sparse.fif",
    "noise covariance": "a -cov.fif file saved by MNE",
    "forward solution": "a -fwd.fif file saved by MNE",
    "sham file": "the feedback.tsv of an earlier run",
}


def encoding_of(head: bytes) -> str:
    """The encoding that a file's first bytes mark; UTF-8 if they mark none."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head[1:4:2] == b"\0\0" and head[0]:
        return "utf-16-le"
    return "utf-16-be" if head[0:4:2] == b"\0\0" and head[1] else "utf-8-sig"


def kind_of(path: Path) -> str:
    """Words that complete "It is ...". An empty file counts as text."""
    if path.is_dir():
        return FOLDER
    with path.open("rb") as file:
        head = file.read(2048)
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, head, re.S):
            return kind
    text = head.decode(encoding_of(head), "replace").rstrip("\0")
    # A logger may catch a few stray bytes as its serial line opens.
    return BINARY if len(_CONTROL.findall(text)) > 2 + len(text) / 50 else TEXT


def advice(what: str) -> str:
    """A sentence on what to give as `what`; empty if many kinds of file would do."""
    return f"Give {_TAKEN[what]}." if what in _TAKEN else ""
