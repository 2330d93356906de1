"""The command that writes a rig's config into the current folder."""

from pathlib import Path
from typing import Annotated

import typer

from rtmeg.cli.output import printable
from rtmeg.errors import InputError

# Beside the package, in a checkout and in an install alike.
CONFIGS = Path(__file__).resolve().parents[2] / "configs"
_PAGE = "tutorial.md"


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
    text, folder = config.read_text(encoding="utf-8"), printable(str(manual()))
    where = f"\n# The manual, with config.md and the other pages named here, is in {folder}"
    try:
        with Path(config.name).open("x", encoding="utf-8") as file:
            file.write(text.replace("\n\n", f"{where}\n\n", 1))
    except FileExistsError:
        raise InputError(
            f"{config.name} exists. Rename it, or go to another folder; nothing is overwritten."
        ) from None
    print(f'Saved {config.name}. Edit it, then try it with "rtmeg inspect {config.name}".')
    print(f"The manual is in {folder}. Start with {_PAGE}.")


def manual() -> Path:
    """The folder of the manual's pages: a checkout's own, or else the one that pip installed."""
    from importlib.metadata import files

    own = CONFIGS.with_name("docs")
    if (own / _PAGE).is_file():
        return own
    installed = (Path(file.locate()) for file in files("rtmeg") or () if file.name == _PAGE)
    return next((page.resolve().parent for page in installed), own)


def _purpose(config: Path) -> str:
    """The first sentence of a config's opening comment."""
    first = config.read_text(encoding="utf-8").partition("\n")[0]
    return first.removeprefix("# ").partition(". ")[0].rstrip(".")
