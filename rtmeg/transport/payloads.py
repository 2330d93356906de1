"""Blocks, results and operator factors as wire messages."""

import io
import struct
from itertools import starmap

import numpy as np

from rtmeg.sensors.operator import Factor
from rtmeg.stream.block import Block, Event, Result
from rtmeg.transport.wire import MalformedMessage, Message, decode, encode
from rtmeg.types import Json, Matrix

_FIELD_ERRORS = (KeyError, TypeError, ValueError, AttributeError, OverflowError)
_FLOAT = np.dtype("<f8")
# A zero in place of a topic; whether it goes sample by sample; start, flags and arrived.
_SEQUEL = struct.Struct("<x?6xqqd")
Parts = tuple[bytes, ...]  # of one frame
RUN = "_run"  # under --preview, says for which run an analysis made a result
_ENVELOPE = (RUN, "v", "sample", "time", "flags", "arrived", "age", "dtype", "shape")


class checked:
    """Within this context, a missing or mistyped field makes a malformed message."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error is not None and isinstance(error, _FIELD_ERRORS):
            raise MalformedMessage(repr(error)) from None


def encode_block(topic: str, block: Block, more: Json) -> list[bytes]:
    header = {"start": block.start, "events": block.events, "flags": block.flags}
    return encode(topic, {**header, "arrived": block.arrived, **more}, block.data)


def decode_block(message: Message, n_channels: int) -> Block:
    header, data = message.header, message.data
    if data is None or data.ndim != 2 or len(data) != n_channels or header["dtype"] != "float64":
        raise MalformedMessage(f"not a block of {n_channels} channels")
    with checked():
        events = tuple(starmap(_event, header["events"]))
        return Block(
            int(header["start"]), data, events, int(header["flags"]), None, float(header["arrived"])
        )


def joined(frames: list[bytes]) -> Parts:
    """The parts of a message as it goes between stages, in one frame."""
    return frames[0], b"\0", frames[1], b"\0", frames[2]


def decode_joined(frame: bytes, n_channels: int) -> Block | Message:
    if frame.startswith(b"\0"):
        return decode_sequel(frame, n_channels)
    return decode(frame.split(b"\0", 2))


def encode_sequel(block: Block) -> Parts:
    """As `joined`, but without JSON, for a block with no events and its predecessor's operator.

    The samples go in the order in which the driver laid them out.
    """
    samples = block.data.astype(_FLOAT, copy=False)
    head = _SEQUEL.pack(samples.flags.f_contiguous, block.start, block.flags, block.arrived)
    return head, samples.tobytes("A")


def decode_sequel(frame: bytes, n_channels: int) -> Block:
    n, rest = divmod(len(frame) - _SEQUEL.size, 8 * n_channels)
    if n < 1 or rest:
        raise MalformedMessage(f"not a block of {n_channels} channels")
    by_sample, start, flags, arrived = _SEQUEL.unpack_from(frame)
    strides = (8, 8 * n_channels) if by_sample else None
    data: Matrix = np.ndarray((n_channels, n), _FLOAT, frame, _SEQUEL.size, strides)
    return Block(start, data, (), flags, None, arrived)


def _event(sample: int, kind: str, value: str, length: int, source: str) -> Event:
    return Event(int(sample), str(kind), str(value), int(length), str(source))


def encode_result(result: Result, sfreq: float, arrived: float, now: float) -> list[bytes]:
    header = {"sample": result.sample, "time": result.sample / sfreq, **result.values}
    header.update(flags=result.flags, arrived=arrived, age=now - arrived)
    return encode(result.topic, header, result.data)


def decode_result(message: Message) -> Result:
    with checked():
        values = {key: value for key, value in message.header.items() if key not in _ENVELOPE}
        if message.topic == "event":
            return Result.of_event(_event(message["sample"], **values))
        if message.topic == "feedback":  # whose table keeps the age too
            values["age"] = message["age"]
        if "rows" in values:
            values["rows"] = [dict(row) for row in values["rows"]]
        return Result(
            message.topic, int(message["sample"]), values, int(message["flags"]), message.data
        )


def encode_factor(number: int, factor: Factor) -> list[bytes]:
    header = {"id": number, "rows": factor.rows, "cols": factor.cols, "keep": factor.keep}
    return encode("_factor", header, np.hstack([factor.left.T, factor.right]))


def decode_factor(message: Message) -> tuple[int, Factor]:
    with checked():
        rows, cols = (np.array(message[key], dtype=np.intp) for key in ("rows", "cols"))
        both = np.reshape(message.data, (-1, len(rows) + len(cols)))  # type: ignore[arg-type]
        left, right = both[:, : len(rows)].T, both[:, len(rows) :]
        return int(message["id"]), Factor(rows, cols, left, right, bool(message["keep"]))


def pack_arrays(arrays: dict[str, Matrix]) -> Matrix:
    """Named arrays as the bytes of an `.npz` file."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return np.frombuffer(buffer.getvalue(), np.uint8)


def unpack_arrays(packed: Matrix) -> dict[str, Matrix]:
    try:
        with np.load(io.BytesIO(packed.tobytes())) as stored:
            return dict(stored)
    except Exception as error:  # a damaged archive fails in many ways, by what its header claims
        raise MalformedMessage(repr(error)) from None
