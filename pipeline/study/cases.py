"""Reads `[cases]`."""

import re
from typing import Any

from pipeline.study.sweep import clash
from sddecore.errors import InputError, shown, suggestion
from sddecore.frontend import as_table, spelt_out

MAX_CASES = 1000
_UNFIT_FOR_A_GROUP = re.compile(r"^$|^[.\s]|^__|\s$|[/\\]|^(summary|timing|zarr\.json)$", re.I)


def case_overrides(tables: dict[str, Any], defaults: dict[str, Any]) -> dict[str, dict[str, Any]]:
    if len(tables) > MAX_CASES:
        raise InputError(f"cases: there are more than {MAX_CASES:,}. Split the study.")
    overrides: dict[str, dict[str, Any]] = {}
    folders: dict[str, str] = {}
    parameters = {spelt_out(name): name for name in defaults}
    for name, table in tables.items():
        if (other := folders.setdefault(name.casefold(), name)) != name:
            raise clash("cases", other, name)
        if _UNFIT_FOR_A_GROUP.search(name) or not name.isprintable() or len(name.encode()) > 200:
            raise InputError(
                f"cases: {shown(name)} cannot name a folder of the store. Use a short name "
                "with no slash or leading dot, other than summary and timing."
            )
        changes = as_table(table, f"cases.{name}")
        nested = changes.pop("parameters") if isinstance(changes.get("parameters"), dict) else {}
        overrides[name] = {}
        for written, value in [*as_table(nested, f"cases.{name}").items(), *changes.items()]:
            parameter = parameters.get(spelt_out(written))
            context = f"cases.{name}.{written} = {shown(value)}"
            if parameter is None:
                raise InputError(
                    f"{context}: a case overrides entries of model.parameters, and this is not "
                    f"one. {suggestion(written, defaults)}"
                )
            if parameter in overrides[name]:
                raise InputError(f"{context}: the case sets {parameter} twice. Keep one.")
            overrides[name][parameter] = value
    return overrides
