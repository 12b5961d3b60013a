"""`sdde plan` and `sdde mesh`."""

from typing import Annotated

from typer import Option

from pipeline.cli import documents, options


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
    from pipeline.preview.whole import Preview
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
