"""The commands for several hosts: keys and stage."""

from pathlib import Path
from typing import Annotated

import typer

from rtmeg.cli.options import KeyPath


def keys(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]")] = Path("keys"),
    clients: Annotated[
        list[str] | None, typer.Argument(help='By default, one named "client".')
    ] = None,
) -> None:
    """Make key pairs for the pipeline's host and its clients. Existing ones are kept."""
    from rtmeg.transport.keys import create_keys

    clients = clients or ["client"]
    made = create_keys(folder, clients)
    listed = ", ".join(f'"{name}"' for name in clients)
    print(
        f"New in {folder}: {', '.join(made) or 'nothing'}.\n"
        "Give each client its NAME.key_secret and server.key. In the config:\n\n"
        f"[network]\naddress = \"0.0.0.0\"\nport = 5555\nkeys = '{folder.absolute()}'\nclients = [{listed}]"
    )


def stage(
    address: str,
    names: Annotated[list[str] | None, typer.Argument(help="By default, all remote ones.")] = None,
    keys: KeyPath = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where a recorder writes.")
    ] = None,
) -> None:
    """Run stages on this host for a pipeline that lists them under [network] remote."""
    from rtmeg.runtime.remote import keep_stages

    keep_stages(address, names or [], keys, out, print)
