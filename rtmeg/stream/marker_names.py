"""The names that the sender of an LSL marker meant, live or in an XDF file."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def one_hot_labels(channels: Iterable[tuple[str, str]]) -> tuple[str, ...]:
    """Of each channel's (label, type): the labels, if each stands for an annotation of mne-lsl."""
    described = list(channels)
    if all(label and kind == "annotations" for label, kind in described):
        return tuple(label for label, _ in described)
    return ()


def marker_names(values: Sequence[Any], labels: Sequence[str] = ()) -> list[tuple[str, float]]:
    """The name and duration (s) of each marker in one sample. `labels` are from `one_hot_labels`."""
    if len(labels) == len(values) and not isinstance(values[0], str | bytes):
        return [
            (label, float(value) if 0 < value < 1e9 else 0.0)
            for label, value in zip(labels, values, strict=True)
            if value
        ]
    return [(" ".join(map(_text, values)), 0.0)]


def is_utf8(value: bytes) -> bool:
    return value.decode(errors="ignore").encode() == value


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode("utf-8" if is_utf8(value) else "cp1252", "backslashreplace")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)
