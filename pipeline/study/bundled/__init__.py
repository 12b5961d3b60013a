"""The studies that come with the package."""

from pathlib import Path

_FOLDER = Path(__file__).parent


def bundled_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"), key=lambda path: path.stem)}


def summary_line(path: Path) -> str:
    """A bundled study says what it is in its first comment line."""
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def data_files(path: Path) -> list[Path]:
    """The files beside a bundled study that it reads."""
    text = path.read_text(encoding="utf-8")
    return [file for file in sorted(_FOLDER.glob("*.csv")) if f'"{file.name}"' in text]
