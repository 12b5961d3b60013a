"""Plain text to pieces of the page. Every argument is text, unless its name says markup."""

from collections.abc import Mapping
from html import escape


def element(tag: str, text: str, attributes: str = "") -> str:
    visible = "".join(x if x.isprintable() or x == "\n" else repr(x)[1:-1] for x in text)
    return f"<{tag}{attributes and ' '}{attributes}>{escape(visible)}</{tag}>"


def note(text: str) -> str:
    return element("p", text, 'class="note"')


def facts(markup_by_name: Mapping[str, str]) -> str:
    entries = (f"{element('dt', name)}<dd>{x}</dd>" for name, x in markup_by_name.items())
    return f"<dl>{''.join(entries)}</dl>"
