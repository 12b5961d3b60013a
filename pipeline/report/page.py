"""What a page is made of. The template lays it out, and escapes all that is not Markup."""

import re
from base64 import b64encode
from collections.abc import Sequence
from typing import NamedTuple, get_args

import jinja2
from markupsafe import Markup, escape

from pipeline.results.tables import Table
from pipeline.wording import POWER
from sddecore.frontend import Facts, Note
from sddecore.wording import printable


class Heading(NamedTuple):
    text: str


class Picture(NamedTuple):
    title: str
    caption: str
    png: bytes
    stem: str  # of its files


class Listing(NamedTuple):
    table: Table
    path: str  # of its LaTeX file


Block = Heading | Note | Facts | Picture | Listing | Markup


class Section(NamedTuple):
    anchor: str
    title: str
    blocks: Sequence[Block]


def with_numbers(text: str) -> Markup:
    """Return our own text with its powers raised. A study's name must stay as written."""

    def power(match: re.Match[str]) -> str:
        base = f"{match['mantissa']}×10" if match["mantissa"] else "2"
        return f"{base}<sup>{int(match['exponent'])}</sup>".replace("-", "−")

    return Markup(POWER.sub(power, str(escape(printable(text)))))


def render(**values: object) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pipeline.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda x: x if isinstance(x, Markup) else printable(str(x)),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "numbers": with_numbers,
        "base64": lambda x: Markup(b64encode(x).decode()),
    }
    environment.tests |= {kind.__name__: kind.__instancecheck__ for kind in get_args(Block)}
    return environment.get_template("page.html").render(values).encode()
