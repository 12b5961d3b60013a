"""Prints tables and results on standard output."""

from __future__ import annotations

import json
import sys
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from sddecore.wording import printable

if TYPE_CHECKING:
    import xarray

    from pipeline.results.tables import Table


def print_rows(header: list[str], rows: list[list[str]]) -> None:
    table = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for column, name in enumerate(header):
        table.add_column(Text(printable(name)), justify="right" if column else "left")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    # A narrow terminal must never cut digits off. On a dumb one, a width counts only with a height.
    Console(width=100_000, height=25).print(table)


def print_table(table: Table) -> None:
    print(f"\n{printable(table.title)}", flush=True)
    print_rows(table.header, table.rows)
    for note in table.notes:
        print(printable(note))


def print_results(tree: xarray.DataTree) -> None:
    from pipeline.results.notes import summary_failure_notes
    from pipeline.results.opening import case_summaries, case_trees, outputs_of
    from pipeline.results.tables import result_tables

    if title := json.loads(tree.attrs["study"]).get("title"):
        print(f"\n{printable(title)}")
    for name, summary in case_summaries(tree):
        if name:
            print(f"\n== Case {name} ==")
        for table in result_tables(summary):
            print_table(table)
        if names := list(outputs_of(case_trees(tree)[name])):
            print(f"\nOutputs: {printable(', '.join(names))}. `sdde report` draws them.")
        for note in summary_failure_notes(summary):
            print(f"\nWarning: {printable(note)}")
            if not sys.stdout.isatty():  # the results go to a file that may not be read soon
                print(f"Warning: {printable(note)}", file=sys.stderr)
