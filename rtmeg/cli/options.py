"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

WITHOUT_CONFIG = "Without one, a run folder uses its own, and for a recording a chain is chosen."


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < 1e9:
        raise typer.BadParameter("must be a number above 0")
    return value


Headless = Annotated[
    bool, typer.Option("--headless", help="Open no window, and show a status line instead.")
]
Duration = Annotated[
    float | None,
    typer.Option(metavar="S", callback=positive, help="Stop after this many seconds of stream."),
]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The run folder to write. It must be new or empty."),
]
ConfigFile = Annotated[
    Path | None,
    typer.Option("--config", metavar="TOML", help=f"The config to use. {WITHOUT_CONFIG}"),
]
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The run folder.")]
RecordingOrConfig = Annotated[
    Path,
    typer.Argument(metavar="RECORDING|CONFIG", help="A recording, a run folder or a rig's config."),
]
KeyPath = Annotated[
    Path | None,
    typer.Option(
        "--keys", metavar="PATH", help="Your .key_secret file, which lies beside server.key."
    ),
]
