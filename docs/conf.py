"""How Sphinx turns the README and these pages into a site; `make docs` runs it."""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

project = html_title = "sdde-pipeline"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# The source folder is the repository, so a link means the same on the site as in the plain files.
root_doc = "README"
include_patterns = ["README.md", "docs/**"]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say what each argument takes, in plainer words

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """The sidebar is the README's tables of pages, so Sphinx objects to a page that they lack."""
    if name != root_doc:
        return
    for table in re.findall(r"(?:^\|.*\n)+", source[0], re.M):
        if pages := re.findall(r"^\| \[(.+?)\]\((docs/\S+)\.(?:md|rst)\)", table, re.M):
            entries = "\n".join(f"{title} <{page}>" for title, page in pages)
            caption = table.split("|")[1].strip()
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def convert_fences(app: Sphinx, *about_and_lines: list[str]) -> None:
    """Docstrings hold their examples in Markdown's fences, which autodoc does not read."""
    lines = about_and_lines[-1]

    def directive(match: re.Match[str]) -> str:
        code = re.sub(r"^(?=.)", "   ", match[3], flags=re.M)
        return f"\n{match[1]}.. code-block:: {match[2] or 'text'}\n\n{code}"

    fenced = re.compile(r"^( *)```(\w*)\n(.*?)^ *```$", re.M | re.S)
    lines[:] = fenced.sub(directive, "\n".join(lines)).split("\n")


def hide_constructors(app: Sphinx, kind: str, *about: object) -> tuple[str, None] | None:
    """Users get a Model, a Study or Paths from a function, and never call the class."""
    return ("", None) if kind == "class" else None


def write_mathml(page: HTML5Translator, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, so the site fetches no script and no font."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    # The converter sets these three with other spaces than TeX does.
    tex = re.sub(r"\\[bB]ig[lr]\b", "", node.astext())
    tex = re.sub(r"(\\(?:sin|cos|tanh?|exp|log)) ", r"\1\\,", tex)
    page.body.append(convert(tex, display=display).replace("<mo>&#x0002F;</mo>", "<mi>/</mi>"))
    raise nodes.SkipNode


def add_index_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", convert_fences, priority=400)  # before napoleon
    app.connect("autodoc-process-signature", hide_constructors)
    app.connect("build-finished", add_index_page)
