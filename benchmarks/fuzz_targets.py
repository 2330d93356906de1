"""A small valid input for each of our parsers, and the way in that the product takes to it."""

import socket
import struct
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from hardware_drivers.fieldtrip import neuromag, protocol
from hardware_drivers.fieldtrip.header import describe
from hardware_drivers.neuro1.frames import pack_frame
from hardware_drivers.serial.decoding import Decoder
from hardware_drivers.serial.generic import FrameDecoder, GenericSettings, TextDecoder
from hardware_drivers.serial.qtfm import QtfmDecoder, QtfmSettings
from hardware_drivers.serial.qzfm import QzfmDecoder
from rtmeg import Block, SensorArray, open_recording
from rtmeg.acquire.sensors import apply_sensors
from rtmeg.config.sensors import SensorSettings
from rtmeg.drivers import make_driver
from rtmeg.errors import DeviceError
from rtmeg.fif.writer import FifWriter, fif_header
from rtmeg.folder.config_file import load_config
from rtmeg.folder.recover import recover
from rtmeg.sensors.operator import Factor
from rtmeg.stream.block import Event, Result
from rtmeg.transport import messages, payloads, wire
from tests.support.ctf import res4

_RNG = np.random.default_rng(0)
_AXES = np.array([[1, 0, 0.3], [0, 1, 0.2], [-1, 0, 0], [0, -1, 0.1], [0, 0, 1], [0.6, 0, 0.8]])
_NAMES = ["MLC11", "MLC12", "MRC11", "MRC12", "BG1", "BG2"]
_ARRAY = SensorArray.create(_NAMES, 100, "mag", 0.11 * _AXES, _AXES, dev_head=np.eye(4))
_SAMPLES = _RNG.normal(0, 50, (6, 40)).round(3)
_CONFIG = """[source]\ndriver = "simulator"\n[sensors]\nbads = ["A*"]\nbias = [0, 0, 5e-5]
[head]\norigin = [0.0, 0.0, 0.04]\n[[clean]]\nstep = "filter"\nhighpass = 1.0
[[clean]]\nstep = "hfc"\norder = 2\n[dipole]\nwindow = 0.05\nbaseline = [0, 2]\n[mvar]\norder = 6\n"""
_LVM = """LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t.\n***End_of_Header***\t\n
Channels\t3\nY_Unit_Label\tpT\tpT\tpT\nDelta_X\t0.01\t0.01\t0.01\n***End_of_Header***\t
X_Value\tX1\tY1\tZ1\tComment\n"""


class Target(NamedTuple):
    name: str
    valid: bytes
    parse: Callable[[bytes], object]
    count: int  # of inputs in a run
    kept: int = 0  # bytes at the start that are never changed


def targets(folder: Path) -> Iterator[Target]:
    yield from _tables(folder)
    yield from _binary_files(folder)
    yield from _fieldtrip()
    yield from _frames()
    yield from _wire()


def _saved(path: Path, then: Callable[[Path], object]) -> Callable[[bytes], object]:
    def parse(content: bytes) -> object:
        path.unlink(missing_ok=True)  # the last reader may still have it mapped
        path.write_bytes(content)
        return then(path)

    return parse


def _read(path: Path) -> None:
    """Open a recording, and read both its ends."""
    recording = open_recording(path)
    apply_sensors(recording.array, SensorSettings())
    n = min(recording.n_samples, 50)
    for start in 0, recording.n_samples - n:
        assert recording.read(start, start + n).shape == (len(recording.array), n)


def _lines(form: str, rows: np.ndarray = _SAMPLES[:3].T) -> str:
    """Each row in this form, in which `n` is its number, `t` its time and `name` its channel."""
    return "".join(
        form.format(*row, n=n, t=n / 100, name=_NAMES[n % 6]) + "\n" for n, row in enumerate(rows)
    )


def _tables(folder: Path) -> Iterator[Target]:
    def placed(key: str, path: Path) -> SensorArray:
        return apply_sensors(_ARRAY, SensorSettings(**{"geometry": fixed, key: path}))

    rows = np.hstack([110 * _AXES, _AXES])
    helmet = "name\tPx\tPy\tPz\tOx\tOy\tOz\n" + _lines("{name}" + "\t{:.2f}" * 6, rows)
    (fixed := folder / "fixed.tsv").write_text(helmet, encoding="utf-8")
    semicolons = _lines("{t:.2f};{};{};{}").replace(".", ",")
    texts = {
        "log.csv": ("time (s),A (pT),B (pT),C (nT)\n" + _lines("{t:.2f},{},{},{}"), _read),
        "log.txt": ("# run 1\ntime (s);A [pT];B [pT];trigger\n" + semicolons, _read),
        "log.lvm": (_LVM + _lines("{t:.2f}\t{}\t{}\t{}"), _read),
        "helmet.tsv": (helmet, partial(placed, "geometry")),
        "slots.csv": ("sensor,slot\n" + _lines("{name},{name}", rows), partial(placed, "slots")),
        "transform.txt": (_lines("{} {} {} {}", np.eye(4)), partial(placed, "head_transform")),
        "config.toml": (_CONFIG, load_config),
    }
    for name, (text, then) in texts.items():
        yield Target(name, text.encode(), _saved(folder / name, then), 1000)


def _binary_files(folder: Path) -> Iterator[Target]:
    session = f"OPM Gain: 1.00x\nSensor Names: {', '.join(_NAMES)}\n".encode()
    rows = np.vstack([np.arange(40) / 100, _SAMPLES]).astype(">f8")
    blocks = b"".join(struct.pack(">II", 7, 10) + part.tobytes() for part in np.hsplit(rows, 4))
    (folder / "a_SessionInfo.txt").write_bytes(session)
    (folder / "b.cMEG").write_bytes(blocks)
    yield Target("cmeg", blocks, _saved(folder / "a.cMEG", _read), 1000)
    beside = _saved(folder / "b_SessionInfo.txt", lambda _: _read(folder / "b.cMEG"))
    yield Target("cmeg-session", session, beside, 500)

    path, header = folder / "run" / "acquired_raw.fif", fif_header(_ARRAY)
    path.parent.mkdir()
    writer = FifWriter(path, header)
    for start in 0, 2, 4, 20, 22:
        writer.append(start, _SAMPLES[:, :2])
    writer.close()
    valid = path.read_bytes()
    yield Target("fif-tail", valid, _saved(path, _read), 500, len(header))
    mended = _saved(path, lambda path: (recover(path.parent), _read(path)))
    yield Target("fif-recover", valid, mended, 300, len(header))


class _CtfInfo(dict):
    ch_names = _NAMES


def _fieldtrip() -> Iterator[Target]:
    def header(chunks: dict[int, bytes]) -> bytes:
        chunks = chunks | {protocol.NAMES: b"".join(name.encode() + b"\0" for name in _NAMES)}
        body = b"".join(protocol.PAIR.pack(kind, len(c)) + c for kind, c in chunks.items())
        return protocol.HEADER.pack(6, 0, 0, 100.0, 9, len(body)) + body

    def parse(content: bytes) -> SensorArray:
        return apply_sensors(describe(content, "pT")[0], SensorSettings())

    coils = [5001 | 3 << 16] * 4 + [5002] * 2
    weights = {"nrow": 4, "row_names": _NAMES[:4], "col_names": _NAMES[4:], "data": _AXES[:4, :2]}
    ctf = _CtfInfo(
        sfreq=100.0,
        chs=[{"coil_type": coil, "loc": loc} for coil, loc in zip(coils, _ARRAY.loc, strict=True)],
        comps=[{"kind": 3, "data": weights}],
    )
    megin = neuromag.write_chunks(replace(_ARRAY, coils=(3024,) * 6))
    scalp = 0.085 * np.array([v / np.linalg.norm(v) for v in _RNG.normal(size=(40, 3))])
    megin[protocol.ISOTRAK] = struct.pack(">4i20x", 100, 0, 20, 0) + b"".join(
        struct.pack(">6i3f", 213, 0, 20, 0, 4, n, *point) for n, point in enumerate(scalp)
    )
    yield Target("fieldtrip", header({protocol.RESOLUTIONS: np.ones(6).tobytes()}), parse, 1000)
    yield Target("fieldtrip-megin", header(megin), parse, 1000)
    yield Target("fieldtrip-ctf", header({protocol.RES4: res4(ctf, 1)}), parse, 500)


def _neuro1(content: bytes) -> None:
    """Read a connection that delivers these bytes and closes."""
    driver, (ours, theirs) = make_driver("neuro1", {}, None), socket.socketpair()
    with ours, patch("hardware_drivers.neuro1.driver.connect", return_value=ours):
        with theirs:
            theirs.setblocking(False)
            theirs.send(content)
        array = driver.open()
        try:
            while True:
                chunk = driver.read(0.1)
                assert chunk is None or len(chunk.data) == len(array)
        except DeviceError as error:
            if "closed" not in str(error):
                raise


def _serial(make: Callable[[], Decoder], content: bytes) -> None:
    decoder = make()
    samples = [s for at in range(0, len(content), 61) for s in decoder.feed(content[at : at + 61])]
    if not samples:
        raise DeviceError(decoder.problem)
    assert len({len(sample.values) for sample in samples}) == 1
    assert min(sample.lost for sample in samples) >= 0


def _frames() -> Iterator[Target]:
    payload = _SAMPLES[:4, :4].astype("<f4").tobytes()
    yield Target(
        "neuro1", b"".join(pack_frame(n, 1, 375, payload) for n in range(6)), _neuro1, 2000
    )
    port = {"port": "unopened"}
    keys = port | {"sfreq": 100, "channels": ["n", "x", "y"], "counter": "n", "unit": "pT"}
    text = GenericSettings.model_validate(keys)
    binary = GenericSettings.model_validate(keys | {"sync": "AA55", "layout": "<3f"})
    frames = b"".join(b"\xaa\x55" + struct.pack("<3f", n, 1.5, -2) for n in range(20))
    qtfm = partial(QtfmDecoder, QtfmSettings.model_validate(port | {"vector": True}))
    second = "".join(f"!50123.456_X+123.4=@{n}>{4 * n}s99\n" for n in range(20))
    streams = {
        "text": (_lines("{n},{},{}").encode(), partial(TextDecoder, text)),
        "binary": (frames, partial(FrameDecoder, binary)),
        "qtfm1": (b"#DT 0.0025\n" + _lines("!300467107@99^{n}").encode(), qtfm),
        "qtfm2": (second.encode(), qtfm),
        "qzfm": (b"#ready\n|21\n~0732768\n!8388608\n!8388700\n" * 4, QzfmDecoder),
    }
    for name, (valid, make) in streams.items():
        yield Target(f"serial-{name}", valid, partial(_serial, make), 2000)


def _wire() -> Iterator[Target]:
    def parse(frames: list[bytes], n: int, then: Callable, content: bytes) -> object:
        return then(wire.decode([*frames[:n], content, *frames[n + 1 :]]))

    event = Event(3, "trigger", "5", 0, "STI")
    block, picks = Block(0, _SAMPLES[:, :4], (event,)), np.arange(3)
    result = Result("dipole", 3, {"x": 0.01, "rows": [{"gof": 0.9}]})
    status = messages.Status("running", stages={"clean": messages.StageStatus("ready")})
    kinds = {
        "block": (payloads.encode_block("raw", block, {}), lambda m: payloads.decode_block(m, 6)),
        "result": (payloads.encode_result(result, 100, 0, 1), payloads.decode_result),
        "event": (
            payloads.encode_result(Result.of_event(event), 100, 0, 1),
            payloads.decode_result,
        ),
        "factor": (
            payloads.encode_factor(1, Factor(picks, picks, _AXES[:3], _AXES[3:], True)),
            payloads.decode_factor,
        ),
        "status": (
            wire.encode("status", messages.header_of(status)),
            lambda message: messages.parse(messages.Status, message.header),
        ),
    }
    for name, (frames, then) in kinds.items():
        yield Target(f"wire-{name}", frames[1], partial(parse, frames, 1, then), 3000)
    frames, then = kinds["block"]
    yield Target("wire-topic", frames[0], partial(parse, frames, 0, then), 200)
    yield Target("wire-samples", frames[2], partial(parse, frames, 2, then), 500)
    sequel = b"".join(payloads.encode_sequel(block))
    yield Target("wire-sequel", sequel, lambda frame: payloads.decode_joined(frame, 6), 500)
    packed = payloads.pack_arrays({"noise": _AXES}).tobytes()
    yield Target(
        "wire-arrays", packed, lambda c: payloads.unpack_arrays(np.frombuffer(c, np.uint8)), 3000
    )
