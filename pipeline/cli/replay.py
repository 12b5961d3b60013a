"""`sdde replay`."""

import csv
import sys
from typing import Annotated

from typer import Argument, Option

from pipeline.cli import options


def replay(
    store: options.Store,
    trial: Annotated[int, Argument(metavar="TRIAL", help="Counted from 0.")],
    scheme: Annotated[
        str | None, Option(metavar="NAME", help="A scheme, or 'reference'. Default: the first.")
    ] = None,
    step: Annotated[
        str | None, Option(metavar="H", help="Default: the finest. It chooses an estimate's level.")
    ] = None,
    case: Annotated[str | None, Option(metavar="NAME", help="For a study with cases.")] = None,
    point: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="For a sweep. Repeat it, or write K=0.5,tau=1."),
    ] = None,
) -> None:
    """Print one trial's whole path as CSV, with its Wiener path."""
    from pipeline.execution import replaying

    chosen = _read_point(point or [])
    path = replaying.replay(store, trial, scheme=scheme, step=step, case=case, point=chosen)
    names = list(path["component"].values)
    if "node" in path.dims:
        names = [f"{name}[{node}]" for node in path["node"].values for name in names]
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["t", *names, *(f"W[{j}]" for j in path["noise"].values)])
    rows = zip(*(path[name].values for name in ("time", "state", "wiener")), strict=True)
    writer.writerows([time.item(), *x.ravel().tolist(), *w.tolist()] for time, x, w in rows)


def _read_point(given: list[str]) -> dict[str, str]:
    from sddecore.errors import InputError, shown

    point: dict[str, str] = {}
    for entry in (x for text in given for x in options.entries(text)):
        name, _, value = map(str.strip, entry.partition("="))
        if not name or not value or name in point:
            raise InputError(f"--point {shown(entry)}: write NAME=VALUE, once for each name.")
        point[name] = value
    return point
