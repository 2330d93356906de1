"""The commands for several hosts: keys and stage."""

from pathlib import Path
from typing import Annotated

import typer

from rtmeg.cli.options import KeyPath


def keys(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="The folder of keys.")] = Path(
        "keys"
    ),
    clients: Annotated[
        list[str] | None,
        typer.Argument(help='The clients\' names. By default, there is one named "client".'),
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
    address: Annotated[str, typer.Argument(help="The pipeline's address, such as tcp://rig:5555.")],
    names: Annotated[
        list[str] | None, typer.Argument(help="The stages to run. By default, all remote ones.")
    ] = None,
    keys: KeyPath = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder into which a recorder on this host writes."),
    ] = None,
) -> None:
    """Run stages on this host for a pipeline that lists them under [network] remote."""
    from rtmeg.runtime.remote import keep_stages

    keep_stages(address, names or [], keys, out, print)
