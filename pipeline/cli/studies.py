"""`sdde studies` and `sdde new`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pipeline.cli.options import bundled_names
from pipeline.study.bundled import bundled_studies, summary_line


def studies() -> None:
    """List the bundled studies."""
    bundled = bundled_studies()
    for name, path in bundled.items():
        print(f"{name:{max(map(len, bundled))}}  {summary_line(path)}")


def new(
    name: Annotated[
        str, Argument(metavar="NAME", help="A bundled study.", autocompletion=bundled_names)
    ],
    out: Annotated[Path | None, Option(metavar="FILE", help="Default: NAME.toml.")] = None,
) -> None:
    """Write a bundled study to a file, to edit."""
    from sddecore.errors import InputError, shown, suggestion

    bundled, name = bundled_studies(), name.lower().removesuffix(".toml")
    if name not in bundled:
        raise InputError(
            f"{shown(name)} is not a bundled study. {suggestion(name, bundled)} `sdde studies` "
            "lists those to start from, and --out names your file."
        )
    path = out or Path(f"{name}.toml")
    try:
        with path.open("xb") as file:
            file.write(bundled[name].read_bytes())
    except OSError as error:
        raise InputError(f"cannot create {path}: {error.strerror}. Give another --out.") from None
    print(f"Wrote {path}")
