"""Finds and reads a study's TOML file, and applies `--set` to its table."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from pipeline.study.bundled import bundled_studies
from sddecore.errors import InputError, shown, suggestion
from sddecore.frontend import UNDECODED, read_text, spelt_out

MAX_FILE_MEBIBYTES = 4
# What a paste from a paper leaves where TOML wants a minus sign or a space.
PASTED = str.maketrans(
    {"\u2212": "-", "\u200b": None, "\ufeff": None} | dict.fromkeys("\u00a0\u2009\u202f", " ")
)
# tomllib takes quadratic time over the parts of a dotted key.
_LONG_KEY = re.compile(
    r"""(?:^|[{,\[])(?:[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.){40}""", re.M
)
# Skips comments and strings. TOML wants quotes round a key such as τ, which people leave out.
_BARE_KEY = re.compile(
    r"""\#.*|"{3}(?s:\\.|[^\\])*?(?:"{3}|\Z)|'{3}(?s:.)*?(?:'{3}|\Z)|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?"""
    r"|(?P<key>[\w-]++)(?=[ \t]*+[=.\]])|[\w-]++"
)
_TOML_MENDS = {
    "overwrite|twice|[Dd]uplicate": "Give each key and table once. For several noises, write "
    "[[model.noise]] above each.",
    r"Unescaped|hex value": "Write a path with forward slashes, and names without LaTeX.",
    "": 'Put names and expressions in straight quotes, as in "pi/4", write numbers as 0.5 and '
    "true or false in lower case, and close each bracket.",
}


def find_study(name: str | os.PathLike[str]) -> Path:
    """Return the path of a file, or else of the bundled study of that name."""
    # Unlike those of Path, these functions never raise.
    path, bundled = os.path.expanduser(name), bundled_studies()  # noqa: PTH111
    if os.path.exists(path) and not os.path.isdir(path):  # noqa: PTH110, PTH112
        return Path(path)
    if str(name).lower() in bundled:
        return bundled[str(name).lower()]
    folder, file_name = os.path.split(path)
    try:
        nearby = [x.name for x in Path(folder).glob("*.toml")]
    except (OSError, ValueError):
        nearby = []
    known = [*nearby, *([] if folder else bundled)]
    raise InputError(
        f"study = {shown(str(name), 300)}: there is no such file or bundled study. "
        f"{suggestion(file_name, known) if known else 'Check the path.'}"
    )


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_FILE_MEBIBYTES).translate(PASTED)
    try:
        table = parse_toml(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        lines = text.rstrip("\n").split("\n")
        number = min(int(place[1]), len(lines)) if place else len(lines)
        line = lines[number - 1].strip()
        mend = next(mend for fault, mend in _TOML_MENDS.items() if re.search(fault, str(error)))
        if UNDECODED.search(line.partition("#")[0]):
            mend = "Save the file as UTF-8."
        raise InputError(
            f"{path}, line {number}: {shown(line)} is not valid TOML: {str(error)[:200]}. {mend}"
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} nests too deeply, or has a huge integer. Simplify it.") from None
    if UNDECODED.search(text) and (undecoded := _undecoded_text(table)):
        number = text[: text.find(undecoded)].count("\n") + 1
        raise InputError(
            f"{path}, line {number}: {shown(undecoded)} is not UTF-8. Save the file as UTF-8."
        )
    return table


def parse_toml(text: str) -> dict[str, Any]:
    if not text.isascii():
        text = _BARE_KEY.sub(lambda x: x[0] if (x["key"] or "").isascii() else f'"{x[0]}"', text)
    if _LONG_KEY.search(text):
        raise RecursionError
    return tomllib.loads(text)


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
