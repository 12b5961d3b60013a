"""Settings files, and stand-ins for a batch system's commands."""

import os
import shlex
import tomllib

from tests.support import ROOT, write_study


def cluster_file(folder, system="slurm", **changes):
    table = tomllib.loads((ROOT / f"cluster/{system}.toml").read_text()) | changes
    return write_study(folder / "cluster.toml", {k: v for k, v in table.items() if v is not None})


class MockCommands:
    """They come first on the PATH, and record how they were called."""

    def __init__(self, folder, monkeypatch):
        self.folder = folder / "bin"
        self.folder.mkdir()
        monkeypatch.setenv("PATH", f"{self.folder}{os.pathsep}{os.environ['PATH']}")
        for name in ("scancel", "qdel", "bkill", "qalter"):
            self.answer(name)

    def answer(self, name, out="", err="", status=0):
        out, err = shlex.quote(out), shlex.quote(err)
        self.script(name, f"printf %s {out}; printf %s {err} >&2; exit {status}")

    def script(self, name, body):
        path = self.folder / name
        path.write_text(f'#!/bin/bash\necho "$*" >>"$0.calls"\n{body}\n')
        path.chmod(0o700)

    def calls(self, name):
        path = self.folder / f"{name}.calls"
        return path.read_text().splitlines() if path.exists() else []
