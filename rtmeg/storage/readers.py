"""Opens a recording by the reader that suits it."""

from pathlib import Path

from rtmeg.errors import InputError
from rtmeg.storage import run_folder
from rtmeg.storage.fif_layout import read_layouts
from rtmeg.storage.mne_reader import open_fif
from rtmeg.storage.models import reading
from rtmeg.storage.own_reader import open_own
from rtmeg.storage.recording import Recording


def open_recording(path: str | Path) -> Recording:
    """A recording or a run folder, opened for reading in pieces."""
    path = Path(path)
    if run_folder.is_run_folder(path):
        path = path / run_folder.ACQUIRED
    with reading(path, "recording"):
        recording = _open(path)
    if recording.n_samples <= 0:
        raise InputError(f"The recording {path} holds no samples.")
    return recording


def _open(path: Path) -> Recording:
    if path.suffix.lower() == ".fif" and (layouts := read_layouts(path)):
        return open_own(layouts)
    return open_fif(path)
