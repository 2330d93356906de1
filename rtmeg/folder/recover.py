"""Mends a run folder after a crash or a power cut."""

import time
from pathlib import Path

from rtmeg.errors import InputError
from rtmeg.fif import claims
from rtmeg.fif.layout import mend_recording, part_path
from rtmeg.folder import run_folder
from rtmeg.text.decoding import existing

# A writer that was killed keeps its lock until the disk has finished its last sync.
_WATCH, _WATCHES = 0.3, 5


def recover(folder: Path) -> list[str]:
    """Close the folder's recordings after their last whole sample; return what was found."""
    if existing(folder, "run folder").is_file():
        folder = folder.parent
    names = (run_folder.ACQUIRED, run_folder.CLEANED)
    parts = [folder, *sorted(folder.glob("part-*/"))]
    if not any((part / name).exists() for part in parts for name in names):
        raise InputError(f"{folder} holds no {run_folder.ACQUIRED}. Give a run folder.")
    check_idle(folder, parts)
    report = []
    for part in parts:
        run_folder.is_run_folder(part)
        report += [_mend(part / name) for name in names if (part / name).exists()]
        report += [
            f"{table}: removed a torn last line" for table in part.glob("*.tsv") if _trim(table)
        ]
        summary = run_folder.read_summary(part)
        if summary.get("state") == "running":
            run_folder.write_summary(part, summary | {"state": "recovered"})
        claims.sweep(part)
    return report


def check_idle(folder: Path, parts: list[Path]) -> None:
    """Growth is watched too, for disks whose locks do not reach from one machine to another."""

    def sizes() -> list[int]:
        return [path.stat().st_size for path in sorted(folder.rglob("*.fif"))]

    def unclosed() -> bool:
        return any(run_folder.read_summary(part).get("state") == "running" for part in parts)

    if claims.is_claimed(folder) or unclosed():
        before = sizes()
        for _ in range(_WATCHES):
            time.sleep(_WATCH)
            if sizes() != before:
                break
            if not claims.is_claimed(folder):
                return
        raise InputError(f"{folder} is still being recorded. Stop that run first.")


def _mend(first: Path) -> str:
    layouts, changed = mend_recording(first, close=True)
    if not layouts:
        raise InputError(
            f"{first} holds no whole sample, or rtmeg did not write it. It is unchanged."
        )
    samples = layouts[-1].stop - layouts[0].buffers[0].start
    note = f"{first}: {'mended' if changed else 'intact'}, {samples} samples"
    if (empty := part_path(first, len(layouts))).exists():
        empty.replace(empty.with_suffix(".torn"))
        note += f"; {empty.name} held none and is now {empty.stem}.torn"
    return note


def _trim(table: Path) -> bool:
    content = table.read_bytes()
    whole = content.rfind(b"\n") + 1
    if whole < len(content):
        with table.open("r+b") as file:
            file.truncate(whole)
    return whole < len(content)
