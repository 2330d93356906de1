"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < 1e9:
        raise typer.BadParameter("must be a number above 0")
    return value


Headless = Annotated[bool, typer.Option("--headless", help="Open no window; show a status line.")]
Duration = Annotated[
    float | None,
    typer.Option(metavar="S", callback=positive, help="Stop after this many seconds of stream."),
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The run folder, new or empty.")]
ConfigFile = Annotated[
    Path | None, typer.Option("--config", metavar="TOML", help="Without one, a chain is chosen.")
]
KeyPath = Annotated[
    Path | None,
    typer.Option("--keys", metavar="PATH", help="Your .key_secret file, beside server.key."),
]
