"""Applies `--set` to a study's table."""

import re
from typing import Any

from pipeline.study.file import PASTED, parse_toml
from sddecore.errors import InputError, shown, suggestion
from sddecore.frontend import spelt_out

_NAMED: dict[tuple[str, ...], str] = {
    ("model", "parameters"): "parameter",
    ("model", "define"): "definition",
}
_LISTS = ("state", "history", "initial", "noise", "A", "f", "g", "schemes", "steps", "observe", "0")


def apply_setting(table: dict[str, Any], setting: str) -> list[str]:
    """Apply `dotted.key=value`, and return the parts of the key as the study spells them."""
    key, equals, text = (part.strip() for part in setting.translate(PASTED).partition("="))
    context = f"--set {shown(setting)}"
    if not (key and equals):
        raise InputError(f"{context}: write key=value, as in model.parameters.tau1=1.")
    words = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    place: Any = table
    for depth, word in enumerate(words):
        step: str | int
        if isinstance(place, dict):
            step = words[depth] = next((x for x in place if spelt_out(x) == spelt_out(word)), word)
            if (kind := _NAMED.get(tuple(words[:depth]))) and step not in place:
                # A new name would be used nowhere, so a misspelling would change nothing.
                raise InputError(
                    f"{context}: the model has no such {kind}. {suggestion(word, place)}"
                )
        elif isinstance(place, list) and word in map(str, range(len(place))):
            step = int(word)
        else:
            count = " Entries count from 0." if isinstance(place, list) else ""
            raise InputError(f"{context}: {'.'.join(words[:depth])} has no entry {word!r}.{count}")
        if depth == len(words) - 1:
            place[step] = _setting_value(text)
            break
        entry = place.setdefault(step, {}) if isinstance(place, dict) else place[step]
        # As in a file, a bare value and a list of one are the same.
        if words[depth + 1] == "0" and not isinstance(entry, list) and words[depth] in _LISTS:
            place[step] = entry = [entry]
        elif not words[depth + 1].isdigit() and isinstance(entry, list) and len(entry) == 1:
            entry = entry[0]
        place = entry
    return words


def _setting_value(text: str) -> Any:
    """Read TOML if it can be, and else text: a shell takes the quotes out of ["em", "mm"]."""
    try:
        return parse_toml(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if not re.fullmatch(r"\[[^\[\]]*\]", text):
            return text
    entries, depth = [""], 0
    for character in text[1:-1]:
        depth += (character == "(") - (character == ")")
        if character == "," and depth == 0:
            entries.append("")
        else:
            entries[-1] += character
    return [_setting_value(entry.strip()) for entry in entries]
