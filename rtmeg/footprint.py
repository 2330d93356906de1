"""Keeps a stage's process small."""

import ctypes
import sys
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

_NUMPY_TOOLS = ("f2py", "testing")


class _Deferred(ModuleType):
    """Stands for a module until one of its names is used."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # asked by code that only looks at what kind of object this is
            raise AttributeError(name)
        return getattr(import_module(self.__name__), name)


def defer_numpy_tools() -> None:
    """SciPy copies all of NumPy's names, which would load its Fortran wrapper and its test tools."""
    for name in _NUMPY_TOOLS:
        vars(np).setdefault(name, _Deferred(f"numpy.{name}"))


def return_freed_memory() -> None:
    """glibc keeps the pages of what was needed for a moment, as in setting up, unless it is asked."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
