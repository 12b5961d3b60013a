"""The folder that a report is written to."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from sddecore.errors import InputError, shown

INDEX = "index.html"
_GENERATOR = '<meta name="generator" content="sdde-pipeline">'
_OWN_FILE = re.compile(r'<a href="((?:figures|tables)/[a-z0-9-]+\.(?:png|pdf|csv|tex))">')


class ReportFolder:
    """It may hold an earlier report, which is replaced, and other files, which are kept."""

    def __init__(self, out: str | os.PathLike[str], store: str) -> None:
        if not isinstance(out, str | os.PathLike):
            raise InputError(f"out = {shown(out)}: give a folder, such as report.")
        self._out, self._path = str(out), Path(out)
        if not self._out.strip() or "://" in self._out:
            raise self._refusal("a report goes in a local folder. Name one, such as report")
        with self._blaming_out():
            if self._path.resolve().is_relative_to(Path(store).resolve()):
                raise self._refusal("this is inside the store. Choose a folder outside it")
            index = self._path / INDEX
            earlier = index.read_text("utf-8", "replace") if index.exists() else _GENERATOR
            if _GENERATOR not in earlier:
                raise self._refusal(f"its {INDEX} is not a report of ours. Choose another folder")
        self._earlier_files = set(_OWN_FILE.findall(earlier))

    def write(self, files: Mapping[str, bytes]) -> Path:
        with self._blaming_out():
            for name in self._earlier_files - set(files):  # they would pass for this store's
                (self._path / name).unlink(missing_ok=True)
            for name, content in files.items():
                (self._path / name).parent.mkdir(parents=True, exist_ok=True)
                (self._path / name).write_bytes(content)
        return self._path / INDEX

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"--out {shown(self._out, 400)}: {reason}.")

    @contextmanager
    def _blaming_out(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._refusal(
                f"cannot write a report here ({error.strerror or error}). "
                "Choose a folder that you can write to"
            ) from None
