"""Loads the function or class that a config names."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from rtmeg.errors import InputError
from rtmeg.types import Json, Matrix


def load_callable(name: str, sfreq: float, options: Json) -> Callable[[Matrix], Any]:
    """A function of one window, from `function(window, sfreq, **options)` or `Class(sfreq, **options)`."""
    place, _, attribute = name.rpartition(":")
    try:
        found = getattr(
            _load_file(Path(place)) if place.endswith(".py") else import_module(place), attribute
        )
        made = found(sfreq, **options) if isinstance(found, type) else None
        if not callable(found if made is None else made):
            raise TypeError("it cannot be called")
    except (Exception, SystemExit) as error:
        raise InputError(f'Cannot load "{name}": {type(error).__name__}: {error}.') from None
    return (lambda window: found(window, sfreq, **options)) if made is None else made


def _load_file(path: Path) -> Any:
    spec = spec_from_file_location(f"rtmeg_user_{path.stem}", path)
    assert spec and spec.loader
    sys.modules[spec.name] = module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
