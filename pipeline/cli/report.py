"""`sdde report`."""

from typing import Annotated

from typer import Option

from pipeline.cli import options


def report(
    store: options.Store,
    out: Annotated[str, Option(metavar="DIR", help="A folder for the page, figures and tables.")],
) -> None:
    """Write a finished store's results as one web page, with figures and tables to publish."""
    from pipeline.report.building import write_report

    print(write_report(store, out))
