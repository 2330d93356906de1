"""Reading a config, and saving one together with the files it names."""

import re
import shutil
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from rtmeg.config.base import validate
from rtmeg.config.model import Config
from rtmeg.errors import InputError
from rtmeg.storage.text import read_text

_LARGEST_COPY = 100 << 20


def load_config(path: Path) -> Config:
    text = read_text(path, "config")
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if "\\" in text and ("escape" in str(error).lower() or "hex" in str(error)):
            hint = " Write a Windows path with / or in 'single quotes'."
        elif set(text) & set("“”‘’"):
            hint = " Replace its curly quotes with straight ones."
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    try:
        return validate(Config, content, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def save_config(config: Config, path: Path) -> None:
    """Write every setting. Named files are copied to `inputs/`, so that the folder can move."""
    copies: dict[Path, str] = {}

    def portable(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: portable(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [portable(item) for item in value]
        if isinstance(value, str) and (code := re.fullmatch(r"(.+\.py)(:\w+)", value)):
            return portable(Path(code[1])) + code[2]
        if not isinstance(value, Path):
            return value
        if value not in copies and value.is_file() and value.stat().st_size <= _LARGEST_COPY:
            taken = f"inputs/{value.name}" in copies.values()
            copies[value] = (
                f"inputs/{len(copies)}-{value.name}" if taken else f"inputs/{value.name}"
            )
            (path.parent / "inputs").mkdir(exist_ok=True)
            shutil.copyfile(value, path.parent / copies[value])
        return copies.get(value, str(value))

    content = config.model_dump(exclude_none=True)
    if keys := content["network"].get("keys"):
        content["network"]["keys"] = str(keys)  # never copied
    path.write_text(tomli_w.dumps(portable(content)), encoding="utf-8")
