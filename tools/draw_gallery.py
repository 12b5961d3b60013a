"""Redraws the gallery's figures: python tools/draw_gallery.py [PAGE ...]

A page's own commands and code draw its figure, so the two cannot drift apart.
"""

import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent.parent / "docs"
GALLERY = sorted((DOCS / "gallery").glob("*.md"))


def blocks(page: Path, language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def follow(page: Path, folder: Path) -> str:
    """Run a page's `sdde` commands and then its Python in `folder`, and return what they print."""
    commands, script = [], "".join(blocks(page, "sh")).replace("\\\n", "")
    for program, *arguments in map(shlex.split, script.splitlines()):
        if program != "sdde":
            raise ValueError(f"{page.name} runs {program}, but only sdde can be followed")
        commands.append([sys.executable, "-m", "pipeline", *arguments])
    (folder / "example.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    commands.append([sys.executable, "example.py"])
    return "".join(subprocess.check_output(x, cwd=folder, encoding="utf-8") for x in commands)


def redraw(page: Path) -> None:
    name = f"{page.stem}.png"
    with tempfile.TemporaryDirectory() as folder:
        follow(page, Path(folder))
        with Image.open(Path(folder, name)) as figure:  # a palette makes the file far smaller
            palette = figure.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
            palette.save(DOCS / "images" / name, optimize=True)
    print(f"Drew docs/images/{name}")


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:] or GALLERY):
        redraw(page)
