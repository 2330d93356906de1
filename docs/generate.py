"""Writes config.md, drivers.md and commands.md from the code's own words. `make docs` runs it.

A key is described by the string below its field. That may end in "Unit: s." and then, where the
value in the code says too little, in "Default: all MEG." Python drops such strings when it compiles
a module, so they cost a run nothing.
"""

import ast
import inspect
import json
import re
from collections.abc import Iterator
from functools import cache
from importlib.metadata import entry_points
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from typer.main import get_command

from rtmeg.cli import app
from rtmeg.config.model import Config
from rtmeg.settings import _models_in

Model = type[BaseModel]

_NOTICE = "<!-- `make docs` writes this page from the code. Edit the words there. -->"
_CONFIG = """# Config reference

A config is a TOML file, and [`rtmeg init`](commands.md#rtmeg-init) writes one to start from. For a
recording with no config, rtmeg chooses a chain and prints it. With one, only what it lists runs,
and an empty file is valid. An unknown key is an error. Relative paths start at the config file.
Times are in seconds, frequencies in Hz, lengths in metres and fields in tesla."""

_DRIVERS = """# Driver keys

These keys go under `[source]`, beside the `driver` that they belong to. [Connecting a rig](rigs.md)
says which driver suits which rig, and the [config reference](config.md) has all other sections."""
_ABOUT = {
    "fieldtrip": "[a FieldTrip buffer](rigs.md#fieldtrip), as of a MEGIN or CTF system",
    "lsl": "[a stream of the Lab Streaming Layer](lsl.md)",
    "neuro1": "[QuSpin's Neuro-1](rigs.md#neuro1)",
    "qtfm": "[QuSpin's scalar sensors](rigs.md#qtfm)",
    "qzfm": "[QuSpin's zero-field sensors](rigs.md#qzfm)",
    "serial": "[any other serial device](rigs.md#serial) that sends lines or binary frames",
    "simulator": "[a simulated scene](simulator.md), in which a level of 0 removes that source",
}

_COMMANDS = """# Commands

`rtmeg COMMAND --help` prints the same words as this page. The [tutorial](tutorial.md) shows the
main commands at work, and the [config reference](config.md) lists what a config may hold.

Ctrl-C lets the stages finish and closes the files, and a second Ctrl-C stops at once. Closing the
window ends a demo or a replay, but never a measurement."""
_SEE = {
    "init": "[Connecting a rig](rigs.md)",
    "run": "[A day at the rig](day.md) and [The run folder](run-folder.md)",
    "process": "[Archives](archives.md)",
    "view": "[The window](display.md)",
    "emulate": "[Rehearsing](rigs.md#rehearsing)",
    "check": "[Checking the wiring](check.md)",
    "report": "[The report](report.md)",
    "nifti": "[Handing results on](anatomy.md#handing-results-on)",
    "export": "[Exporting to BIDS](export.md)",
    "recover": "[Faults](faults.md)",
    "keys": "[Several hosts](hosts.md)",
    "stage": "[Several hosts](hosts.md)",
}


class Description(NamedTuple):
    meaning: str
    unit: str
    default: str


@cache
def _strings_below_fields(owner: type) -> dict[str, str]:
    (definition,) = ast.parse(inspect.getsource(owner)).body
    return {
        field.target.id: " ".join(below.value.value.split())
        for field, below in pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr)
    }


def describe(model: Model, key: str) -> Description:
    """What the class that declares `key` says of it. A key without words is an error."""
    owner = next(base for base in model.__mro__ if key in inspect.get_annotations(base))
    text = _strings_below_fields(owner).get(key, "").replace("](docs/", "](")
    parts = re.fullmatch(r"(.+?\.)(?: Unit: (.+?)\.)?(?: Default: (.+)\.)?", text)
    if not parts:
        raise ValueError(
            f"{owner.__name__}.{key} needs a description: whole sentences, in a string below it."
        )
    return Description(*parts.groups(""))


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    return "none" if field.default in (None, "", [], {}) else f"`{json.dumps(field.default)}`"


def _table(*rows: tuple[str, ...]) -> str:
    head, *body = ("| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in rows)
    return "\n".join([head, "|---" * len(rows[0]) + "|", *body])


def _keys(model: Model, path: str, listed: frozenset[str] = frozenset()) -> Iterator[str]:
    """A table of the keys that are not `listed` already, and then the tables within it."""
    fields = {key: field for key, field in model.model_fields.items() if key not in listed}
    nested = [key for key, field in fields.items() if any(_models_in(field.annotation))]
    rows = []
    for key in (key for key in fields if key not in nested):
        meaning, unit, default = describe(model, key)
        rows.append((f"`{key}`", default or _default(fields[key]), unit, meaning))
    yield _table(("Key", "Default", "Unit", "Meaning"), *rows)
    for key in nested:
        yield from _section(model, key, f"{path}.{key}")


def _section(parent: Model, key: str, path: str) -> Iterator[str]:
    annotation = parent.model_fields[key].annotation
    title = {list: f"[[{path}]]", dict: f"[{path}.NAME]"}.get(get_origin(annotation), f"[{path}]")
    yield f"{'##' if parent is Config else '###'} `{title}`"
    yield describe(parent, key).meaning
    models = list(_models_in(annotation))
    for model in models:
        listed: list[str] = []
        if len(models) > 1:
            yield f'### `step = "{model.model_fields["step"].default}"`'
            yield describe(model, "step").meaning
            listed = ["step"]
        elif issubclass(parent, base := model.__mro__[1]) and (listed := list(base.model_fields)):
            yield f"It also takes the keys from `{listed[0]}` to `{listed[-1]}` above."
        yield from _keys(model, path, frozenset(listed))


def config_page() -> Iterator[str]:
    yield _CONFIG
    for key in Config.model_fields:
        yield from _section(Config, key, key)


def drivers() -> dict[str, Model]:
    """The settings of the drivers that come with rtmeg."""
    found = sorted(entry_points(group="rtmeg.drivers"), key=lambda entry: entry.name)
    return {e.name: e.load().Settings for e in found if e.module.startswith("hardware_drivers.")}


def drivers_page() -> Iterator[str]:
    yield _DRIVERS
    for name, model in drivers().items():
        yield f"## `{name}`"
        yield f'`driver = "{name}"` reads {_ABOUT[name]}.'
        yield from _keys(model, "source")


def _spelling(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        name = (parameter.metavar or parameter.name.upper()).strip("[]")
        name += "..." if parameter.nargs == -1 else ""
        return name if parameter.required else f"[{name}]"
    return parameter.opts[0] + ("" if parameter.is_flag else f" {parameter.metavar}")


def commands_page() -> Iterator[str]:
    yield _COMMANDS
    for name, command in get_command(app).commands.items():
        rows, needed = [], []
        for parameter in command.params:
            if not parameter.help:
                raise ValueError(f"{parameter.name} of rtmeg {name} needs a help text.")
            default = f" The default is {parameter.default}." if parameter.default else ""
            rows.append((f"`{_spelling(parameter)}`", parameter.help + default))
            if parameter.required or parameter.param_type_name == "argument":
                needed.append(_spelling(parameter))
        yield f"## `rtmeg {name}`"
        yield f"```text\n{' '.join(['rtmeg', name, *needed])}\n```"
        yield " ".join(command.help.split()) + (f" See {_SEE[name]}." if name in _SEE else "")
        yield _table(("Argument", "Meaning"), *rows)


def pages() -> dict[Path, str]:
    made = {"config.md": config_page, "drivers.md": drivers_page, "commands.md": commands_page}
    return {
        Path(__file__).with_name(name): "\n\n".join([_NOTICE, *parts()]) + "\n"
        for name, parts in made.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8", newline="\n")
