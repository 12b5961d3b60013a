"""Turns a file or a table into a checked study."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name == "Study":  # pickles of the first release look for it here
        return importlib.import_module("pipeline").Study
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
