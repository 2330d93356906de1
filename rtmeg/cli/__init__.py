"""The `rtmeg` command. Each command imports what it needs only when it runs."""

import os
import sys

import typer

from rtmeg import __version__
from rtmeg.cli import check, export, files, init, live, network
from rtmeg.errors import InputError
from rtmeg.threads import ONE_THREAD

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    live.demo,
    init.init,
    live.run,
    live.replay,
    files.process,
    live.view,
    live.emulate,
    live.bench,
    files.inspect,
    check.check,
    files.report,
    files.nifti,
    export.export,
    files.recover,
    network.keys,
    network.stage,
):
    # Left to itself, the list of commands would cut each sentence short.
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"rtmeg {__version__}")
        raise typer.Exit


@app.callback()
def _rtmeg(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    """Live cleaning, source localisation and neurofeedback for MEG and OPM rigs."""


def main() -> None:
    os.environ.update(ONE_THREAD)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace", line_buffering=True)
    try:
        app(prog_name="rtmeg")
    except InputError as error:
        sys.exit(f"rtmeg: {error}")
    except OSError as error:
        sys.exit(
            f"rtmeg: {error.strerror or error}{f': {error.filename}' if error.filename else ''}."
        )
