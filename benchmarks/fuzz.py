"""Seeded mutations of valid inputs to our own parsers, which must end in results or plain errors.

Each input gets 2 s of CPU and 1 GB of address space more than the process holds. Running out of
either is a fault, even where a reader words it as a plain error. Faulty inputs are saved in
`output/fuzz`. For more, or other, inputs: `python -m benchmarks.fuzz --seed 1 --scale 10 [PARSER...]`.
"""

import argparse
import re
import signal
import struct
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from random import Random

import psutil

from benchmarks.figures import OUTPUT, Figure
from benchmarks.fuzz_targets import Target, targets
from rtmeg.errors import InputError
from rtmeg.transport.wire import MalformedMessage

_SECONDS, _BYTES = 2.0, 1 << 30
_SOURCES = tuple(str(Path(__file__).parents[1] / name) for name in ("rtmeg", "hardware_drivers"))
_INTEGERS = (0, 1, -1, 2, 255, 32_767, 65_536, 10**6, 10**9, 2**31 - 1, -(2**31))
_REALS = (0.0, -1.0, 1e-30, 1e30, float("inf"), float("nan"))
_WORDS = (
    b'0|-1|1e999|1e308|1e-320|nan|inf|1e12|99999999999999999999|1,5|null|true|[]|{}|""|"||\xb5|\0'
)
_TOKEN = re.compile(rb'[-+]?\d[\d.]*|"[^"\n]*"|[A-Za-z_]+')


class _OutOfTime(BaseException):
    """Not an `Exception`, so that no reader can take it for a damaged file."""


def mutate(content: bytes, rng: Random) -> bytes:
    """One to four slips of a hand, a disk or a cable."""
    data = bytearray(content)
    for _ in range(rng.choice((1, 1, 2, 4))):
        # Headers are short, and hold most of what can go wrong.
        at = int(len(data) * rng.random() ** rng.choice((1, 1, 4)))
        span, order = rng.choice((1, 2, 4, 16, 256)), rng.choice("<>")
        match rng.randrange(9):
            case 0 if data:
                data[at] ^= 1 << rng.randrange(8)
            case 1:
                del data[at : rng.choice((at + span, None))]
            case 2:
                data[at:at] = data[at : at + span] * rng.choice((1, 3, 300))
            case 3:
                data[at : at + rng.choice((0, span))] = rng.choice((rng.randbytes, bytes))(span)
            case 4 | 5:
                at -= at % 4
                data[at : at + 4] = struct.pack(f"{order}i", rng.choice(_INTEGERS))
            case 6:
                packed = struct.pack(order + rng.choice("fd"), rng.choice(_REALS))
                at -= at % 4
                data[at : at + len(packed)] = packed
            case _:
                if token := _TOKEN.search(bytes(data), at):
                    data[token.start() : token.end()] = rng.choice(_WORDS.split(b"|"))
    return bytes(data)


@contextmanager
def _bounded() -> Iterator[None]:
    import resource  # which Windows lacks

    def expire(*_: object) -> None:
        raise _OutOfTime

    limits, handler = resource.getrlimit(resource.RLIMIT_AS), signal.signal(signal.SIGPROF, expire)
    cap = psutil.Process().memory_info().vms + _BYTES
    resource.setrlimit(resource.RLIMIT_AS, (cap, limits[1]))
    signal.setitimer(signal.ITIMER_PROF, _SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        resource.setrlimit(resource.RLIMIT_AS, limits)
        signal.signal(signal.SIGPROF, handler)


def outcome(target: Target, content: bytes) -> str:
    """Either "read", "refused", or the fault and the line of ours that it came from."""
    try:
        with _bounded():
            target.parse(content)
    except (Exception, _OutOfTime) as error:
        cause: BaseException | None = error
        while cause and not isinstance(cause, MemoryError):
            cause = cause.__context__
        if not cause and isinstance(error, InputError | MalformedMessage):
            return "refused"
        cause = cause or error
        frames = [f for f in traceback.extract_tb(cause.__traceback__) if f.name != "expire"]
        ours = [f for f in frames if f.filename.startswith(_SOURCES)]
        last = (ours or frames)[-1]
        return f"{type(cause).__name__} at {Path(last.filename).name}:{last.lineno}"
    return "read"


def _fuzz(target: Target, seed: int, scale: float) -> Figure:
    target.parse(target.valid)  # must pass, and loads what the parser needs outside the limits
    counts: Counter[str] = Counter()
    for number in range(max(1, round(scale * target.count))):
        rng = Random(f"{target.name} {seed} {number}")
        content = target.valid[: target.kept] + mutate(target.valid[target.kept :], rng)
        counts[result := outcome(target, content)] += 1
        if result not in ("read", "refused") and counts[result] == 1:
            path = OUTPUT / "fuzz" / f"{target.name}-{seed}-{number}"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
            print(f"    {result}: {path}", flush=True)
    faults = counts.total() - counts["read"] - counts["refused"]
    name = f"{target.name}, {counts['read']} read and {counts['refused']} refused"
    return Figure(name, faults, "faults", at_most=0)


def run(seed: int = 0, scale: float = 1.0, names: Sequence[str] = ()) -> Iterator[Figure]:
    if sys.platform != "linux":
        print("  skipped: only Linux enforces the memory cap")
        return
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for target in targets(Path(folder)):
            if target.name.startswith(tuple(names) or ""):
                yield _fuzz(target, seed, scale)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PARSER", help="how their names begin")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1.0, help="times the usual number of inputs")
    met = True
    for figure in run(**vars(parser.parse_args())):
        print(figure, flush=True)
        met &= figure.met
    sys.exit(not met)
