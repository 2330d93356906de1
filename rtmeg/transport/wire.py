"""The wire format: a topic, a JSON header and a raw array. See docs/wire-format.md."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic_core import from_json, to_json

from rtmeg.limits import MAX_MESSAGE_BYTES
from rtmeg.types import Json, Matrix

WIRE_VERSION = 1
_DTYPES: dict[str, np.dtype[Any]] = {
    "float64": np.dtype("<f8"),
    "float32": np.dtype("<f4"),
    "int64": np.dtype("<i8"),
    "uint8": np.dtype("u1"),
}
_NAMES = {dtype: name for name, dtype in _DTYPES.items()}


class MalformedMessage(ValueError):
    """A message that does not follow the format. Receivers drop and count it."""


@dataclass(slots=True)
class Message:
    """One message. Header fields are read by indexing, as in `message["x"]`."""

    topic: str
    header: Json
    data: Matrix | None = None

    def __getitem__(self, key: str) -> Any:
        return self.header[key]


def encode(topic: str, header: Json, data: Matrix | None = None) -> list[bytes]:
    """The three frames of a message. Numbers that are not finite become null in the header."""
    header = {"v": WIRE_VERSION, **header}
    payload = b""
    if data is not None:
        if (name := _NAMES.get(data.dtype)) is None:
            name, data = "float64", data.astype("<f8")
        header["dtype"], header["shape"] = name, data.shape
        payload = data.tobytes()
    return [topic.encode(), to_json(header, inf_nan_mode="null", fallback=_plain), payload]


def decode(frames: Sequence[bytes]) -> Message:
    """The message in these frames. Its array is a read-only view of the last one."""
    if len(frames) != 3:
        raise MalformedMessage(f"{len(frames)} frames instead of 3")
    topic, text, payload = frames
    if len(topic) + len(text) + len(payload) > MAX_MESSAGE_BYTES:
        raise MalformedMessage(f"more than {MAX_MESSAGE_BYTES} bytes")
    try:
        header = from_json(text, allow_inf_nan=False)
        if header["v"] != WIRE_VERSION:
            raise ValueError(f"wire version {header['v']!r} instead of {WIRE_VERSION}")
        data = None
        if payload or "shape" in header:
            data = np.ndarray(header["shape"], _DTYPES[header["dtype"]], payload)
            if data.nbytes != len(payload) or [*data.shape] != header["shape"]:
                raise ValueError("an array that does not match its shape")
        return Message(topic.decode(), header, data)
    except (ValueError, TypeError, KeyError, OverflowError) as error:
        raise MalformedMessage(str(error)) from None


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot go into a message header")
