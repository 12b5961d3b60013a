"""The parts of an account of a model, and how a notebook shows them."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from markupsafe import Markup

from sddecore.wording import printable


class Note(NamedTuple):
    text: str


class Facts(NamedTuple):
    by_name: Mapping[str, str]


Block = Note | Facts | Markup

# A notebook's outputs share one page, whose theme chooses the colours.
_STYLE = Markup("""<style>
.sdde p { margin: .3em 0 }
.sdde .equation { padding: .3em 0 .3em 3em; text-indent: -2em; overflow: auto hidden }
.sdde .group { display: inline-block; max-width: 100%; text-indent: 0 }
.sdde math { margin: .2em 0; font-size: 1.15em; math-style: normal;
  font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math", math, serif }
.sdde .facts { display: grid; grid-template-columns: max-content minmax(0, 1fr); gap: .1em 1.5em;
  align-items: baseline; margin: .5em 0 1em }
.sdde .facts .equation { padding: 0; text-indent: 0 }
.sdde .sdde-plan { margin: .5em 0; white-space: pre-wrap }
.sdde table { margin: .3em 0 }
.sdde th, .sdde td { padding: .1em .6em; text-align: right }
</style>""")
# These classes keep the notebook from reading a user's dollar signs as mathematics.
_FRAME = Markup('<div class="sdde tex2jax_ignore mathjax_ignore">{}<p><b>{}</b></p>{}</div>')


def notebook_html(heading: str, blocks: Iterable[Block]) -> str:
    return str(_FRAME.format(_STYLE, printable(heading), Markup().join(map(_markup, blocks))))


def _markup(block: Block) -> Markup:
    if isinstance(block, Note):
        return Markup("<p>{}</p>").format(printable(block.text))
    if isinstance(block, Facts):
        pair = Markup("<div>{}</div><div>{}</div>")
        pairs = Markup().join(pair.format(*fact) for fact in block.by_name.items())
        return Markup('<div class="facts">{}</div>').format(pairs)
    return block
