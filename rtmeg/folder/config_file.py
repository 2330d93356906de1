"""Reading a config, and saving one together with the files it names."""

import re
import shutil
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomli_w

from rtmeg.config.model import Config
from rtmeg.errors import InputError
from rtmeg.settings import validate
from rtmeg.text.decoding import check_guess, read_lines

_LARGEST_COPY = 100 << 20
_OTHER_FORMATS = (".json", ".yaml", ".yml", ".xml", ".csv", ".tsv", ".py")


def load_config(path: Path) -> Config:
    lines = list(read_lines(path, "config", small=True))
    text = "".join(line.text for line in lines)
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if "\\" in text and ("escape" in str(error).lower() or "hex" in str(error)):
            hint = " Write a Windows path with / or in 'single quotes'."
        elif set(text) & set("“”‘’"):
            hint = " Replace its curly quotes with straight ones."
        elif "\xa0" in text:
            hint = " Replace its no-break spaces with plain ones."
        elif text.lstrip().startswith("{") or path.suffix.lower() in _OTHER_FORMATS:
            hint = " A config holds [sections] with lines of key = value. Is it the right file?"
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    except RecursionError:
        raise InputError(f"{path} is not valid TOML: its brackets nest too deeply.") from None
    for line in lines:
        if line.guessed:
            check_guess(line.number, line.text.partition("#")[0], path, "config")
    try:
        return validate(Config, content, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def named_files(config: Config) -> list[Path]:
    found: list[Path] = []

    def note(path: Path) -> str:
        found.append(path)
        return str(path)

    _with_files(config.model_dump(exclude_none=True), note)
    return found


def save_config(config: Config, path: Path) -> None:
    """Write every setting. Named files are copied to `inputs/`, so that the folder can move."""
    copies: dict[Path, str] = {}

    def copy(file: Path) -> str:
        if file not in copies and file.is_file() and file.stat().st_size <= _LARGEST_COPY:
            taken = f"inputs/{file.name}" in copies.values()
            copies[file] = f"inputs/{len(copies)}-{file.name}" if taken else f"inputs/{file.name}"
            (path.parent / "inputs").mkdir(exist_ok=True)
            shutil.copyfile(file, path.parent / copies[file])
        beside = file.parent.parent == path.absolute().parent.parent
        if file not in copies and beside and file.parent.name.startswith("sub-emptyroom_"):
            return f"../{file.parent.name}/{file.name}"  # the day's runs are moved together
        return copies.get(file, str(file))

    content = config.model_dump(exclude_none=True)
    if keys := content["network"].get("keys"):
        content["network"]["keys"] = str(keys)  # never copied
    path.write_text(tomli_w.dumps(_with_files(content, copy)), encoding="utf-8")


def _with_files(value: Any, name: Callable[[Path], str]) -> Any:
    """Settings with each file, that of a user's code included, replaced by its new `name`."""
    if isinstance(value, dict):
        return {k: item if k == "notes" else _with_files(item, name) for k, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_files(item, name) for item in value]
    if isinstance(value, str) and (code := re.fullmatch(r"(.+\.py)(:\w+)", value)):
        return name(Path(code[1])) + code[2]
    return name(value) if isinstance(value, Path) else value
