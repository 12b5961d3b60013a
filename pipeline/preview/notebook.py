"""A study as HTML, for a notebook."""

import itertools
from collections.abc import Iterable, Iterator

from markupsafe import Markup

from pipeline.preview.cases import Passage, Rows, case_preview
from pipeline.preview.whole import Preview
from pipeline.study.checking import CheckedStudy
from sddecore.errors import InputError
from sddecore.frontend import Note, model_blocks, notebook_html
from sddecore.wording import printable, shortened

_MOST_CASES, _MOST_ROWS = 4, 12


def study_html(study: CheckedStudy, heading: str) -> str:
    first = next(iter(study.cases.values()))
    model = model_blocks(first.model, study.table.get("payoffs", {}), study.varied)
    try:
        plan: list[Markup | Note] = [*_markup(_plan(study))]
    except InputError as error:
        plan = [Note(f"This study cannot run as it is: {error}")]
    return notebook_html(heading, [*model, *plan])


def _plan(study: CheckedStudy) -> Iterator[Passage]:
    whole = Preview(study) if len(study.cases) <= _MOST_CASES else None
    for name, case in itertools.islice(study.cases.items(), _MOST_CASES):
        if name:
            changes = ", ".join(f"{k} = {x}" for k, x in study.table["cases"][name].items())
            yield f"\n== Case {name} ==\n{shortened(changes, 200)}".rstrip()
        yield from (whole.cases[name] if whole else case_preview(study, case)).text()
    if whole:
        yield from whole.closing_text()
    else:
        yield f"\nThese are {_MOST_CASES} of {len(study.cases):,} cases. `sdde plan` gives all."


def _markup(passages: Iterable[Passage]) -> Iterator[Markup]:
    for is_text, group in itertools.groupby(passages, lambda x: isinstance(x, str)):
        if is_text:
            lines = "\n".join(map(str, group)).strip("\n").split("\n")
            yield Markup('<pre class="sdde-plan">{}</pre>').format("\n".join(map(printable, lines)))
        else:
            yield from (_table(x) for x in group if isinstance(x, Rows))


def _table(table: Rows) -> Markup:
    def row(cell: str, texts: list[str]) -> Markup:
        return Markup("<tr>{}</tr>").format(Markup().join(map(Markup(cell).format, texts)))

    rows = table.rows[:_MOST_ROWS] + [["..."]] * (len(table.rows) > _MOST_ROWS)
    body = Markup().join(row("<td>{}</td>", texts) for texts in rows)
    return Markup("<table>{}{}</table>").format(row("<th>{}</th>", table.header), body)
