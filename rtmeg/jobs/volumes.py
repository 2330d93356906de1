"""`rtmeg nifti`: a run folder's source maps as a volume."""

from pathlib import Path

from rtmeg.analyses.imaging.nifti import write_nifti
from rtmeg.errors import InputError
from rtmeg.folder import run_folder
from rtmeg.folder.config_file import load_config


def export_maps(folder: Path, out: Path | None, mean: bool) -> str:
    """Returns a sentence on what was written."""
    if not (run_folder.is_run_folder(folder) and (folder / run_folder.CONFIG).is_file()):
        raise InputError(f"{folder} is not a run folder. In a batch, each subfolder is one.")
    if out and out.exists():
        raise InputError(f"{out} exists. Choose another --out; nothing is overwritten.")
    head = load_config(folder / run_folder.CONFIG).head
    out = out or folder / ("sources_mean.nii.gz" if mean else "sources.nii.gz")
    frame = write_nifti(folder, head.person(run_folder.read_array(folder)), out, mean)
    return f"Saved in {out}, in {frame}."
