"""`rtmeg nifti`: a run folder's source maps as a volume."""

from pathlib import Path

from rtmeg.analyses.imaging.nifti import write_nifti
from rtmeg.errors import InputError
from rtmeg.folder import run_folder


def export_maps(folder: Path, out: Path | None, mean: bool) -> str:
    """Returns a sentence on what was written."""
    head = run_folder.read_config(folder).head
    if out and out.exists():
        raise InputError(f"{out} exists. Choose another --out; nothing is overwritten.")
    out = out or folder / ("sources_mean.nii.gz" if mean else "sources.nii.gz")
    frame = write_nifti(folder, head.person(run_folder.read_array(folder)), out, mean)
    return f"Saved in {out}, in {frame}."
