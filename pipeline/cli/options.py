"""Arguments that several commands share."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pipeline.study.bundled import bundled_studies


def entries(text: str) -> list[str]:
    """Split a list at its commas, except those inside an entry's brackets."""
    return [entry.strip() for entry in re.split(r",(?![^()]*\))", text)]


def bundled_names(incomplete: str) -> list[str]:
    return [name for name in bundled_studies() if name.startswith(incomplete)]


def _studies(incomplete: str) -> list[str]:
    """A shell offers files by itself only if it is offered nothing."""
    names = bundled_names(incomplete)
    return names and names + sorted(x.name for x in Path().glob(f"{incomplete}*"))


Study = Annotated[
    str,
    Argument(
        metavar="STUDY", help="A TOML file, or a bundled study's name.", autocompletion=_studies
    ),
]
Store = Annotated[str, Argument(metavar="STORE", help="The --out of a run.")]
Trials = Annotated[str | None, Option(metavar="N", help="Trials, in place of the study's.")]
Tolerance = Annotated[
    str | None,
    Option(metavar="ERROR", help="Value each payoff to this error, in place of a set of trials."),
]
Seed = Annotated[str | None, Option(metavar="N", help="Seed, in place of the study's.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key, as in model.parameters.tau1=1."),
]
ShardSize = Annotated[
    int | None,
    Option(metavar="N", help="Trials in a task, for a new store. Default: from the plan."),
]
Workers = Annotated[
    int | None, Option(metavar="N", help="Worker processes. Default: one for each CPU given.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON document, for a script to read.")]
