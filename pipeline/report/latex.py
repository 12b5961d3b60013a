"""A table as LaTeX. The output is ASCII, so that any engine compiles it."""

import re
import unicodedata

from pipeline.results.tables import Table
from pipeline.wording import POWER
from sddecore.frontend import spelt_out
from sddecore.wording import shortened

_SPECIAL = (
    {x: f"\\{x}" for x in "#$%&_{}"}
    | {x: f"{{{x}}}" for x in "[]*`"}  # each has a meaning after \\ or in a ligature
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", '"': r"\texttt{\char34}", "±": r"$\pm$", "ß": r"\ss{}"}
    | {"†": r"\dag{}"}
    | {x: f"$\\{spelt_out(x)}$" for x in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"}
)
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0308\u030a\u030c\u0327", "`'^~=\"rvc", strict=True)
)
_LONGEST_TITLE = 300


def latex_text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(map(_letter, text)))


def _letter(letter: str) -> str:
    if letter in _SPECIAL or " " <= letter <= "~":
        return _SPECIAL.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{[}}U+{ord(letter):04X}{{]}}"


def _with_numbers(text: str) -> str:
    def power(match: re.Match[str]) -> str:
        base = rf"{match['mantissa']} \times 10" if match["mantissa"] else "2"
        return f"${base}^{{{int(match['exponent'])}}}$"

    pieces, position = [], 0
    for match in POWER.finditer(text):
        pieces += [latex_text(text[position : match.start()]), power(match)]
        position = match.end()
    return re.sub(r"^-(?=[\d$])", "$-${}", "".join([*pieces, latex_text(text[position:])]))


def latex_table(table: Table, case: str) -> str:
    def line(cells: list[str]) -> str:
        return "    " + " & ".join(map(_with_numbers, cells)) + r" \\"

    title = shortened(table.title + (f" (case {case})" if case else ""), _LONGEST_TITLE)
    lines = [
        r"% Needs \usepackage{booktabs, graphicx}.",
        r"\begin{table}[htbp]",
        r"  \centering",
        rf"  \caption{{{latex_text(title)}.}}",
        r"  \resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"  \begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        r"    \toprule",
        line(table.header),
        r"    \midrule",
        *map(line, table.rows),
        r"    \bottomrule",
        r"  \end{tabular}}",
        *(
            rf"  \par\smallskip{{\footnotesize\raggedright {_with_numbers(x)}\par}}"
            for x in table.notes
        ),
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
