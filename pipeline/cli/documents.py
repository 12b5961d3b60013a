"""With --json, standard output holds exactly one document, however the command ends."""

import json
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from contextvars import ContextVar
from typing import Any

_KINDS = {1: "run", 2: "input"}  # by exit status. Any other is that of a signal.
_document: ContextVar[dict[str, Any]] = ContextVar("document")


def is_asked(arguments: list[str]) -> bool:
    """It is known before they are parsed, since a mistake in them needs a document too."""
    if "--json" not in arguments or {"-h", "--help"} & set(arguments):
        return False
    from pipeline.clusters.node import launched_index

    return not ("--allocation" in arguments and launched_index())


def add(fields: Mapping[str, Any]) -> None:
    """Put these in the document, which is printed when the command ends."""
    _document.get({}).update(fields)


@contextmanager
def printing_one_document() -> Iterator[None]:
    document: dict[str, Any] = {}
    token, error = _document.set(document), None
    try:
        with redirect_stdout(sys.stderr):  # whatever a library may print
            yield
    except SystemExit as stop:
        error = _error(stop) if stop.code else None
        raise
    except Exception as fault:
        error = {"kind": "run", "message": f"{type(fault).__name__}: {fault}"}
        raise
    finally:
        _document.reset(token)
        print(json.dumps(_strict(document | {"error": error}), allow_nan=False), flush=True)


def _error(stop: SystemExit) -> dict[str, str]:
    if stop.code not in _KINDS:
        return {"kind": "stopped", "message": "The command was stopped by a signal."}
    cause: Any = stop.__context__  # what was reported on standard error, by us or by typer
    message = cause.format_message() if hasattr(cause, "format_message") else str(cause)
    return {"kind": _KINDS[int(stop.code or 0)], "message": message}


def _strict(value: Any) -> Any:
    """Plain data, with null for the numbers that JSON does not have."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
