"""Reads a report back."""

import html
import re

import pandas as pd

from sddecore.frontend import Note


def page_of(report):
    return (report / "index.html").read_text("utf-8")


def cell_value(text):
    try:
        return float(text)
    except ValueError:
        return {"True": True, "False": False}.get(text, text)


def table_of(report, name):
    # Python's own parser, which is exact in every release of pandas.
    path = report / "tables" / f"{name}.csv"
    return pd.read_csv(path, dtype=str).map(cell_value, na_action="ignore")


def linear(markup):
    """MathML as one line of text, with its two-dimensional parts spelt out."""
    markup = str(markup.text if isinstance(markup, Note) else markup)
    markup = markup.replace("</mrow><mrow><m", ";<m")
    for tag, word in (("mfrac", "frac"), ("msup", "pow"), ("msqrt", "root")):
        markup = markup.replace(f"<{tag}>", f"{word}{{").replace(f"</{tag}>", "}")
    return html.unescape(re.sub("<[^>]*>", "", markup)).replace("−", "-").replace("\xa0", " ")
