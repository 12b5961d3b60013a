"""Plain text to pieces of the page. Every argument is text, unless its name says markup."""

import re
from base64 import b64encode
from collections.abc import Iterable, Mapping
from html import escape

from pipeline.results.tables import Table
from pipeline.wording import POWER


def element(tag: str, text: str, attributes: str = "") -> str:
    visible = "".join(x if x.isprintable() or x == "\n" else repr(x)[1:-1] for x in text)
    return f"<{tag}{attributes and ' '}{attributes}>{escape(visible)}</{tag}>"


def note(text: str) -> str:
    return element("p", text, 'class="note"')


def warning(text: str) -> str:
    return element("p", text, 'class="warning"')


def with_numbers(text: str) -> str:
    """With powers raised. It is for our own text, because a study's name must stay as written."""

    def power(match: re.Match[str]) -> str:
        base = f"{match['mantissa']}×10" if match["mantissa"] else "2"
        return f"{base}<sup>{int(match['exponent'])}</sup>".replace("-", "−")

    return POWER.sub(power, escape(text))


def links(paths_by_label: Mapping[str, str]) -> str:
    anchors = (element("a", x, f'href="{escape(path)}"') for x, path in paths_by_label.items())
    return f'<span class="links">{" ".join(anchors)}</span>'


def results_table(table: Table, latex_path: str) -> str:
    header = "".join(f'<th scope="col">{with_numbers(x)}</th>' for x in table.header)
    rows = "\n".join(
        f'<tr><th scope="row">{with_numbers(name)}</th>'
        + "".join(f"<td>{with_numbers(cell)}</td>" for cell in cells)
        + "</tr>"
        for name, *cells in table.rows
    )
    return (
        f'<div class="wide"><table class="results"><caption>{element("span", table.title)} '
        f"{links({'LaTeX': latex_path})}</caption>\n<thead><tr>{header}</tr></thead>\n"
        f"<tbody>{rows}</tbody></table></div>\n"
        + "".join(f'<p class="note">{with_numbers(x)}</p>' for x in table.notes)
    )


def facts(markup_by_name: Mapping[str, str]) -> str:
    entries = (f"{element('dt', name)}<dd>{x}</dd>" for name, x in markup_by_name.items())
    return f"<dl>{''.join(entries)}</dl>"


def figure(png: bytes, stem: str, title: str, caption: str) -> str:
    return (
        f'<figure><img alt="{escape(title)}" src="data:image/png;base64,{b64encode(png).decode()}">'
        f"\n<figcaption>{element('b', f'{title}.')} {with_numbers(caption)} "
        f"{links({'PNG': f'{stem}.png', 'PDF': f'{stem}.pdf'})}</figcaption></figure>"
    )


def section(anchor: str, title: str, markup: Iterable[str]) -> str:
    return "\n".join([f'<section id="{anchor}">', element("h2", title), *markup, "</section>"])
