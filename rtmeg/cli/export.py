"""The command that writes a run folder as MEG-BIDS."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from rtmeg.cli.options import RunFolder
from rtmeg.cli.output import say
from rtmeg.errors import InputError


def export(
    folder: RunFolder,
    bids: Annotated[Path, typer.Option(metavar="ROOT", help="The data set, new or existing.")],
    subject: Annotated[
        str | None,
        typer.Option(
            metavar="S",
            help="The person's label, in letters and digits. By default, the run's own.",
        ),
    ] = None,
    task: Annotated[
        str | None,
        typer.Option(
            metavar="T", help="The task's label, in letters and digits. By default, the run's own."
        ),
    ] = None,
    session: Annotated[
        str | None,
        typer.Option(
            "--session",
            "--visit",
            metavar="V",
            help="The visit's label, in letters and digits. By default, the run's own.",
        ),
    ] = None,
    run: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=9999,
            metavar="N",
            help="The number that tells runs of one task apart. By default, the run's own.",
        ),
    ] = None,
    empty_room: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR|FILE",
            help="An empty room to export too, and to link. By default, the run's own.",
        ),
    ] = None,
    mains: Annotated[
        float | None,
        typer.Option(
            min=1, max=1000, metavar="HZ", help="The mains frequency. By default, it is found."
        ),
    ] = None,
    anonymise: Annotated[
        bool,
        typer.Option(
            "--anonymise", "--anonymize", help="Leave out the person's details and the date."
        ),
    ] = False,
    days_back: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Anonymise, but move the date back by these days."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a recording of the same name.")
    ] = False,
) -> None:
    """Write a run's raw data, events and bad channels into a MEG-BIDS data set."""
    if not find_spec("mne_bids"):
        raise InputError(
            'Exporting needs mne-bids, from the extra "bids": pip install "rtmeg[bids]".'
        )
    from rtmeg.export.bids import Request, export_run

    request = Request(
        bids, subject, task, session, run, empty_room, mains, anonymise, days_back, overwrite
    )
    done = export_run(folder, request)
    say(*(f"Saved {file}" for file in done.files), *(f"Note: {note}" for note in done.notes))
