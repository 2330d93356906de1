"""Walks an XDF file's chunks, to check their sizes before pyxdf allocates by them."""

import gzip
import io
import struct
import zlib
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, fromstring

from rtmeg.errors import InputError
from rtmeg.limits import check_stream

_MAGIC = b"XDF:"
_STREAM_HEADER, _SAMPLES, _CLOCK_OFFSET, _FOOTER = 2, 3, 4, 6
# What a recorder writes every ten seconds, so that a reader can find its place again.
_BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
_WIDTHS = {"int8": 1, "int16": 2, "int32": 4, "int64": 8, "float32": 4, "double64": 8, "string": 2}


class _Stream(NamedTuple):
    header: Element
    sample_bytes: int  # at least


def whole_chunks(path: Path) -> tuple[io.BytesIO, int, dict[int, Element]]:
    """The file without its damaged stretches, the bytes in those, and each stream's header."""
    content = _content(path)
    if not content.startswith(_MAGIC):
        raise InputError(f'{path} is not an XDF file: it does not begin with "XDF:".')
    view, kept = memoryview(content), io.BytesIO()
    at = kept.write(_MAGIC)
    streams: dict[int, _Stream] = {}
    while at < len(content):
        size, start = _counted(view, at)
        body = view[start : start + size]
        if 2 <= size == len(body) and _usable(body, streams, path):
            at += kept.write(view[at : start + size])
        else:
            boundary = content.find(_BOUNDARY, at)
            at = len(content) if boundary < 0 else boundary + len(_BOUNDARY)
    damaged = len(content) - kept.tell()
    kept.seek(0)
    return kept, damaged, {number: stream.header for number, stream in streams.items()}


def _content(path: Path) -> bytes:
    if path.suffix.lower() != ".xdfz":
        return path.read_bytes()
    content = io.BytesIO()
    try:
        with gzip.open(path) as file:
            while piece := file.read1():
                content.write(piece)
    except (EOFError, zlib.error):  # cut short; what was unpacked is still good
        pass
    return content.getvalue()


def _counted(view: memoryview, at: int) -> tuple[int, int]:
    """A number that follows its own width, or -1 if it does not; and where it ends."""
    width = view[at] if at < len(view) else 0
    end = at + 1 + width
    return int.from_bytes(view[at + 1 : end], "little") if width in (1, 4, 8) else -1, end


def _usable(body: memoryview, streams: dict[int, _Stream], path: Path) -> bool:
    """`streams` gathers those that are described, by their number."""
    (tag,), stream = struct.unpack_from("<H", body), int.from_bytes(body[2:6], "little")
    if tag == _STREAM_HEADER:
        try:
            header = fromstring(bytes(body[6:]).decode(errors="replace"))
            count = int(header.findtext("channel_count", ""))
            sfreq = float(header.findtext("nominal_srate", ""))
            width = _WIDTHS[header.findtext("channel_format", "")]
        except (ParseError, ValueError, KeyError):
            return False
        check_stream(count or 1, sfreq or 1.0, str(path))
        streams[stream] = _Stream(header, 1 + count * width)
    elif tag in (_SAMPLES, _CLOCK_OFFSET, _FOOTER) and stream not in streams:
        return False
    elif tag == _SAMPLES:
        n_samples, start = _counted(body, 6)
        return 0 <= n_samples * streams[stream].sample_bytes <= len(body) - start
    return tag != _CLOCK_OFFSET or len(body) == 22
