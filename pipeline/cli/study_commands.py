"""The commands that come before a run: `sdde studies`, `new`, `plan`, `mesh`, `cluster-files`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import pipeline.clusters
from pipeline.cli import documents, options
from pipeline.cli.options import bundled_names
from pipeline.study.bundled import bundled_studies, data_files, summary_line

# In the repository this is a link to cluster/. A wheel holds the files themselves.
_TEMPLATES = Path(pipeline.clusters.__file__).with_name("templates")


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


def plan(
    study: options.Study,
    trials: options.Trials = None,
    tolerance: options.Tolerance = None,
    seed: options.Seed = None,
    settings: options.Settings = None,
    shard_size: options.ShardSize = None,
    as_json: options.Json = False,
) -> None:
    """Check a study, and print its model, meshes, shards, memory and files. Writes nothing."""
    from pipeline.cli.output import print_rows
    from pipeline.preview.plans import Preview
    from pipeline.study.checking import load_study

    preview = Preview(load_study(study, settings or (), trials, seed, tolerance), shard_size)
    if as_json:
        return documents.add(preview.document())
    for passage in preview.text():
        if isinstance(passage, str):
            print(passage, flush=True)
        else:
            print_rows(*passage)


def mesh(
    delays: Annotated[
        list[str], Option(metavar="LIST", help="Such as '1/4, pi/4'. Repeat it for more rows.")
    ],
    steps: Annotated[str, Option(metavar="LIST", help="Such as '2^-2, 2^-4'.")],
    end_time: Annotated[str, Option(metavar="T", help="The end of the mesh.")] = "1",
) -> None:
    """Print the number of points of the augmented mesh, for these delays and steps."""
    from pipeline.cli.output import print_rows
    from sddecore import augmented_mesh

    rows = [
        [
            row,
            *(
                f"{len(augmented_mesh(options.entries(row), end_time, step))}"
                for step in options.entries(steps)
            ),
        ]
        for row in delays
    ]
    print_rows(["delays", *options.entries(steps)], rows)


def cluster_files(
    out: Annotated[Path, Option(metavar="FOLDER", help="Where to write them.")] = Path("cluster"),
) -> None:
    """Write job scripts and settings for batch systems, to edit. No file is replaced."""
    from sddecore.errors import InputError

    try:
        out.mkdir(parents=True, exist_ok=True)
        written = {out / x.name: _copy(x, out / x.name) for x in sorted(_TEMPLATES.iterdir())}
    except OSError as error:
        raise InputError(f"cannot write to {out}: {error.strerror}. Give another --out.") from None
    for path, is_new in written.items():
        print(f"Wrote {path}" if is_new else f"Kept {path}, which exists")


def _copy(template: Path, path: Path) -> bool:
    script = template.read_bytes()
    try:
        path.touch(0o777 if script.startswith(b"#!") else 0o666, exist_ok=False)
    except FileExistsError:
        return False
    path.write_bytes(script)
    return True
