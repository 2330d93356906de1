"""The one place where users' text files are decoded."""

import codecs
from pathlib import Path

from rtmeg.errors import InputError
from rtmeg.limits import MAX_TABLE_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def existing(path: Path, what: str) -> Path:
    if not path.exists():
        raise InputError(f"The {what} {path} does not exist.")
    return path


def encoding_of(head: bytes) -> str:
    """The encoding that a file's first bytes mark; UTF-8 if they mark none."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head[1:4:2] == b"\0\0" and head[0]:
        return "utf-16-le"
    return "utf-16-be" if head[0:4:2] == b"\0\0" and head[1] else "utf-8-sig"


def read_text(path: Path, what: str) -> str:
    """A small text file, however it was encoded, with `\\n` line ends."""
    try:
        if existing(path, what).stat().st_size > MAX_TABLE_BYTES:
            raise InputError(
                f"The {what} {path} is over {MAX_TABLE_BYTES >> 20} MiB. Is it the right file?"
            )
        content = path.read_bytes()
        text = content.decode(encoding_of(content[:4]))
    except OSError as error:
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} of the {what} {path} is not UTF-8 (byte 0x{content[error.start]:02x}), "
            "and its code page cannot be known. Save it as UTF-8 text."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
