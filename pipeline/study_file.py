"""Finds and reads a study's TOML file, and applies `--set` to it."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from pipeline.bundled import bundled_studies
from sddecore.errors import InputError, shown, suggestion
from sddecore.text_files import UNDECODED, read_text

# What a paste from a paper leaves where TOML wants a minus sign or a space.
_PASTED = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u2009": " ", "\u202f": " "})


def find_study(name: str | os.PathLike[str]) -> Path:
    """A file, or else the bundled study of that name."""
    path, bundled = Path(name).expanduser(), bundled_studies()
    if os.path.exists(path) and not os.path.isdir(path):  # noqa: PTH110, PTH112 (they never raise)
        return path
    if str(name).lower() in bundled:
        return bundled[str(name).lower()]
    raise InputError(
        f"study = {shown(str(name), 300)}: there is no such file or bundled study. "
        f"{suggestion(name, bundled)}"
    )


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path).translate(_PASTED)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        lines = text.rstrip("\n").split("\n")
        number = min(int(place[1]), len(lines)) if place else len(lines)
        raise InputError(
            f"{path}, line {number}: {shown(lines[number - 1].strip())} is not valid TOML: "
            f'{error}. Put names and expressions in straight quotes, as in "pi/4", and close '
            "each bracket."
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} nests too deeply, or has a huge integer. Simplify it.") from None
    if UNDECODED.search(text) and (undecoded := _undecoded_text(table)):
        number = text[: text.find(undecoded)].count("\n") + 1
        raise InputError(
            f"{path}, line {number}: {shown(undecoded)} is not UTF-8. Save the file as UTF-8."
        )
    return table


def _undecoded_text(table: dict[str, Any]) -> str | None:
    pending: list[Any] = [table]
    while pending:
        value = pending.pop()
        if isinstance(value, dict):
            pending += [*value, *value.values()]
        elif isinstance(value, list):
            pending += value
        elif isinstance(value, str) and UNDECODED.search(value):
            return value
    return None


def apply_setting(table: dict[str, Any], setting: str) -> None:
    """Apply `dotted.key=value`. The value is TOML if it can be, and otherwise text."""
    key, equals, text = (part.strip() for part in setting.translate(_PASTED).partition("="))
    context = f"--set {shown(setting)}"
    if not (key and equals):
        raise InputError(f"{context}: write key=value, as in model.parameters.tau1=1.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text
    words = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    place: Any = table
    for depth, word in enumerate(words):
        step: str | int = word
        if isinstance(place, list) and word in map(str, range(len(place))):
            step = int(word)
        elif not isinstance(place, dict):
            raise InputError(f"{context}: {'.'.join(words[:depth])} has no entry {word!r}.")
        elif words[:depth] == ["model", "parameters"] and word not in place:
            # A new parameter would be used nowhere, so a misspelling would change nothing.
            raise InputError(
                f"{context}: the model has no such parameter. {suggestion(word, place)}"
            )
        if depth == len(words) - 1:
            place[step] = value
        else:
            place = place.setdefault(step, {}) if isinstance(place, dict) else place[step]
