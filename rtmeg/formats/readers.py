"""Opens a recording by the reader that suits it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rtmeg.errors import InputError
from rtmeg.fif.annotations import with_markers
from rtmeg.fif.layout import read_layouts
from rtmeg.folder import run_folder
from rtmeg.formats.bids import with_sidecars
from rtmeg.formats.fil_reader import open_fil
from rtmeg.formats.mne_reader import open_fif, open_other
from rtmeg.formats.own_reader import open_own
from rtmeg.formats.recording import Recording
from rtmeg.text.decoding import reading
from rtmeg.text.file_kinds import TEXT, kind_of


def open_recording(
    path: str | Path, unit: str | None = None, triggers: Sequence[str] = ()
) -> Recording:
    """A recording or a run folder, opened for reading in pieces.

    `unit` is that of channels in text logs and XDF that state none, other than the `triggers`.
    """
    path = Path(path)
    if run_folder.is_run_folder(path):
        path = path / run_folder.ACQUIRED
    with reading(path, "recording"):
        recording = _open(path, unit, triggers)
    if recording.n_samples <= 0:
        raise InputError(f"The recording {path} holds no samples.")
    recording = with_sidecars(recording, path)
    array = replace(recording.array, annotations=with_markers(recording.array, recording.events))
    files = dict.fromkeys(file.absolute() for file in (path, *recording.files) if file.is_file())
    return replace(recording, array=array, files=tuple(files))


def _open(path: Path, unit: str | None, triggers: Sequence[str]) -> Recording:
    name = path.name.lower()
    if name.endswith((".fif", ".fif.gz")):
        layouts = read_layouts(path) if name.endswith(".fif") else []
        return open_own(layouts) if layouts else open_fif(path)
    if name.endswith((".lvm", ".csv", ".tsv", ".txt", ".log")) or _is_loggers(path):
        from rtmeg.formats.text_reader import open_text

        return open_text(path, unit, triggers)
    if name.endswith(".cmeg"):
        from rtmeg.formats.cerca_reader import open_cmeg

        return open_cmeg(path)
    if name.endswith((".xdf", ".xdfz")):
        from rtmeg.formats.xdf_reader import open_xdf

        return open_xdf(path, unit, triggers)
    if name.endswith("_meg.bin"):  # any other .bin is Artemis's
        return open_fil(path)
    return open_other(path)


def _is_loggers(path: Path) -> bool:
    """Loggers also write `.dat`, as do Curry, with its description beside it, and BCI2000."""
    if path.suffix.lower() != ".dat" or kind_of(path) != TEXT or path.with_suffix(".dap").exists():
        return False
    with path.open("rb") as file:
        return not file.read(9).startswith((b"BCI2000", b"HeaderLen"))
