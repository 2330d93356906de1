"""The command that tests an array's wiring."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtmeg.cli.options import RecordingOrConfig, positive
from rtmeg.cli.output import printable
from rtmeg.errors import InputError

if TYPE_CHECKING:
    from rtmeg.check.faults import Fault
    from rtmeg.sensors.array import SensorArray


def check(
    path: RecordingOrConfig,
    config: Annotated[
        Path | None,
        typer.Option(metavar="TOML", help="A config whose [sensors] describes the array."),
    ] = None,
    duration: Annotated[
        float, typer.Option(metavar="S", callback=positive, help="Read this many seconds.")
    ] = 10.0,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a corrected geometry to a new file.")
    ] = None,
) -> None:
    """Say whether the array is wired as its geometry says, and name the suspect channels."""
    from rtmeg.check.capture import capture
    from rtmeg.check.correction import refuse_existing
    from rtmeg.check.verdict import judge
    from rtmeg.folder.config_file import load_config
    from rtmeg.jobs.job import is_config, job_for_config, job_for_recording

    if save:
        refuse_existing(save)
    if not is_config(path):
        job = job_for_recording(path, config)
    else:
        job = job_for_config(path)
        if job.given.source is None:
            raise InputError(
                f"{path} has no [source] to read. For a recording: rtmeg check RECORDING --config {path}"
            )
        if config:
            merged = job.given.model_copy(update={"sensors": load_config(config).sensors})
            job = job.model_copy(update={"config": merged})
        print(f"Reading {duration:g} s from the rig.")
    taken = capture(job, duration)
    array, verdict = taken.array, judge(taken, job.given.sensors)
    print(f"Checked {taken.data.shape[1] / array.sfreq:.3g} s of {len(array)} channels.")
    for title, lines in (
        ("Suspect", verdict.findings),
        ("In order", verdict.passed),
        ("Could not tell", verdict.untold),
    ):
        if lines:
            print(f"{title}:", *(f"  {printable(line)}" for line in lines), sep="\n")
    if not verdict.findings:
        print("Found nothing wrong in what could be tested.")
    _offer(array, verdict.faults, save)
    raise typer.Exit(1 if verdict.findings else 0)


def _offer(array: "SensorArray", faults: "list[Fault]", save: Path | None) -> None:
    from rtmeg.check.correction import corrected, write_geometry

    better, mended = corrected(array, faults)
    if mended and save:
        write_geometry(better, save)
        print(
            f"Saved in {save}: a geometry that corrects {len(mended)} of these channels. Give it as "
            "[sensors] geometry, without slots or geometry_unit, and check again."
        )
    elif mended:
        name = "corrected.fif" if "grad" in array.kinds else "corrected.tsv"
        print(
            f"A geometry can correct {len(mended)} of these channels. To write it, add --save {name}"
        )
    elif save:
        print(f"There is nothing that a geometry could correct, so {save} was not written.")
    if len(mended) < len(faults):
        print("Mend at the rig what a geometry cannot correct, or list it under [sensors] bads.")
