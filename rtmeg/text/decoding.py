"""The one place where users' text files are decoded."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from rtmeg.errors import InputError
from rtmeg.limits import MAX_LINE_BYTES, MAX_TABLE_BYTES
from rtmeg.text.file_kinds import BINARY, FIF, FOLDER, GZIP, TEXT, XDF, advice, encoding_of, kind_of

_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
# Other scripts, read as Windows-1252, come out as runs of accented letters and signs.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3,}|\ufffd")


class Line(NamedTuple):
    """`guessed` says that it was not Unicode, and was read as Windows-1252."""

    number: int
    text: str
    guessed: bool


def existing(path: Path, what: str) -> Path:
    if path.exists():
        return path
    foreign = path.anchor in ("", "/") and re.search(r"\\|(^|/)[A-Za-z]:/", str(path))
    hint = " It is written as a Windows path: give the file's place on this computer, with /."
    raise InputError(f"The {what} {path} does not exist.{hint if foreign else ''}")


def read_lines(path: Path, what: str, small: bool = False) -> Iterator[Line]:
    """Lines with their `\\n`, however they were encoded. A `small` file has a limit to its size."""
    try:
        if (kind := kind_of(existing(path, what))) != TEXT:
            wanted = advice(what) or "Give a table saved as plain text, such as CSV."
            raise InputError(f"The {what} {path} is {kind}. {wanted}")
        if small and path.stat().st_size > MAX_TABLE_BYTES:
            raise InputError(
                f"The {what} {path} is over {MAX_TABLE_BYTES >> 20} MiB. Is it the right file?"
            )
        with path.open("rb") as raw:
            encoding = encoding_of(raw.read(4))
        errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
        with path.open(encoding=encoding, errors=errors) as file:
            for number, text in enumerate(iter(lambda: file.readline(MAX_LINE_BYTES + 1), ""), 1):
                if len(text) > MAX_LINE_BYTES:
                    raise InputError(
                        f"Line {number} of the {what} {path} is over 1 MiB long. Is it text?"
                    )
                if guessed := not text.isascii() and bool(_NOT_UTF8.search(text)):
                    text = _NOT_UTF8.sub(_as_windows_1252, text)
                yield Line(number, text.rstrip("\x1a\0"), guessed)
    except OSError as error:
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}.") from None


def _as_windows_1252(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", "replace")


def check_guess(number: int, text: str, path: Path, what: str) -> None:
    """Refuse words of a `guessed` line that are plainly in another code page."""
    if word := _NOT_WESTERN.search(text):
        raise InputError(
            f'Line {number} of the {what} {path} is not UTF-8, and "{word[0][:20]}" does not look '
            "like Windows-1252 either. Save it as UTF-8 text."
        )


def read_text(path: Path, what: str) -> str:
    """A small text file, however it was encoded, with `\\n` line ends."""
    return "".join(line.text for line in read_lines(path, what, small=True))


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Word whatever a parser raises about a file as one plain error."""
    existing(path, what)
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
        raise InputError(
            f"Cannot read the {what} {path}: {cause}. {_verdict(path, what)}"
        ) from None


def _verdict(path: Path, what: str) -> str:
    try:
        kind = kind_of(path) if path.stat().st_size else "empty"
    except OSError:
        return "Check that you may read it."
    # Recordings come as folders, as text and in many binary forms.
    fitting = kind in (TEXT, FOLDER, GZIP, XDF) and not advice(what)
    if fitting or kind in (FIF, BINARY):
        return f"It may be damaged, cut short or of another kind. {advice(what)}".strip()
    return f"It is {kind}. {advice(what)}".strip()
