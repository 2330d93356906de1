"""The commands that work on files: process, inspect, report, nifti and recover."""

from pathlib import Path
from typing import Annotated

import typer

from rtmeg.cli.options import WITHOUT_CONFIG, ConfigFile, RecordingOrConfig, RunFolder
from rtmeg.cli.output import say, waits_shown


def process(
    recordings: Annotated[
        list[Path], typer.Argument(help="Recordings, run folders or a BIDS folder.")
    ],
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR", help="The run folder to write. Several recordings get a subfolder each."
        ),
    ],
    config: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="TOML",
            help=f"The config to use; repeat it to compare several. {WITHOUT_CONFIG}",
        ),
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=256, metavar="N", help="Use this many local processes.")
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Use this Dask cluster in place of --jobs."),
    ] = None,
) -> None:
    """Process recordings or a BIDS folder as fast as possible, skipping nothing."""
    with waits_shown():
        from rtmeg.cli.batch import process_all

        process_all(recordings, config or [], out, jobs, scheduler)


def inspect(path: RecordingOrConfig, config: ConfigFile = None) -> None:
    """Say what a recording or a rig holds, what would be done with it, and what is wrong."""
    with waits_shown():
        from rtmeg.jobs.inspection import inspect_job
        from rtmeg.jobs.job import is_config, job_for_config, job_for_recording

        if config and is_config(path):
            say(f"Note: --config is not used, since {path} is a config itself.")
        job = job_for_config(path) if is_config(path) else job_for_recording(path, config)
        for line in inspect_job(job):
            say(line)


def report(folder: RunFolder) -> None:
    """Write one self-contained HTML page about a run, into its folder."""
    from rtmeg.report.page import write_report

    say(f"Saved in {write_report(folder)}")


def nifti(
    folder: RunFolder,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The file to write. By default, sources.nii.gz in the folder."
        ),
    ] = None,
    mean: Annotated[
        bool, typer.Option("--mean", help="Write one volume, the mean of the maps.")
    ] = False,
) -> None:
    """Export the source maps that [imaging] save has kept as NIfTI."""
    from rtmeg.jobs.volumes import export_maps

    say(export_maps(folder, out, mean))


def recover(folder: RunFolder) -> None:
    """Mend a run folder that a crash or a power cut left torn."""
    from rtmeg.folder import recover

    say(*recover.recover(folder))
