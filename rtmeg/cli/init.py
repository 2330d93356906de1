"""The command that writes a rig's config into the current folder."""

from pathlib import Path
from typing import Annotated

import typer

from rtmeg.errors import InputError

# Beside the package, in a checkout and in an install alike.
CONFIGS = Path(__file__).resolve().parents[2] / "configs"


def init(
    rig: Annotated[
        str | None, typer.Argument(metavar="RIG", help="The rig's name, such as megin.")
    ] = None,
) -> None:
    """Write a commented config for a rig into the current folder. With no RIG, list the rigs."""
    configs = {path.stem: path for path in sorted(CONFIGS.glob("*.toml"))}
    rigs = "".join(f"\n  {name:<10} {_purpose(path)}" for name, path in configs.items())
    if rig is None:
        print(f'Name one of these rigs, as in "rtmeg init megin":{rigs}')
        return
    config = configs.get(rig.lower().removesuffix(".toml").replace("-", ""))
    if config is None:
        raise InputError(f"There is no config for {rig!r}. The rigs are:{rigs}")
    try:
        with Path(config.name).open("xb") as file:
            file.write(config.read_bytes())
    except FileExistsError:
        raise InputError(
            f"{config.name} exists. Rename it, or go to another folder; nothing is overwritten."
        ) from None
    print(f'Saved {config.name}. Edit it, then try it with "rtmeg inspect {config.name}".')


def _purpose(config: Path) -> str:
    """The first sentence of a config's opening comment."""
    first = config.read_text(encoding="utf-8").partition("\n")[0]
    return first.removeprefix("# ").partition(". ")[0].rstrip(".")
