"""`sdde studies` and `sdde new`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pipeline.cli.options import bundled_names
from pipeline.study.bundled import bundled_studies, data_files, summary_line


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
    """Write a bundled study to a file, to edit, with any data files beside it."""
    from sddecore.errors import InputError, shown, suggestion

    bundled, name = bundled_studies(), name.lower().removesuffix(".toml")
    if name not in bundled:
        raise InputError(
            f"{shown(name)} is not a bundled study. {suggestion(name, bundled)} `sdde studies` "
            "lists those to start from, and --out names your file."
        )
    path = out or Path(f"{name}.toml")
    copies = {path: bundled[name]} | {path.parent / x.name: x for x in data_files(bundled[name])}
    try:
        for copy, original in list(copies.items())[1:]:
            if copy.is_file() and copy.read_bytes() == original.read_bytes():
                del copies[copy]
            elif copy.exists():
                raise InputError(f"{copy} exists, with other data. Give --out another folder.")
        for copy, original in copies.items():
            with copy.open("xb") as file:
                file.write(original.read_bytes())
            print(f"Wrote {copy}")
    except OSError as error:
        raise InputError(
            f"cannot create {error.filename or path}: {error.strerror or error}. "
            "Give another --out."
        ) from None
