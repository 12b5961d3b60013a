"""`sdde cluster-files`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import pipeline.clusters

# In the repository this is a link to cluster/. A wheel holds the files themselves.
_TEMPLATES = Path(pipeline.clusters.__file__).with_name("templates")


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
