"""The files for batch systems, and completion in a shell."""

import os
import subprocess

from tests.processes import WITH_OUR_COMMANDS
from tests.support import ROOT


def test_the_cluster_files_are_written_and_none_is_replaced(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("cluster-files").status == 0
    shipped, written = (
        {x.name: x.read_bytes() for x in (folder / "cluster").iterdir()}
        for folder in (ROOT, tmp_path)
    )
    assert written == shipped
    assert os.access("cluster/mpirun.sh", os.X_OK)
    (tmp_path / "cluster/slurm.toml").write_text("mine")
    assert "Kept cluster/slurm.toml" in cli("cluster-files").out
    assert (tmp_path / "cluster/slurm.toml").read_text() == "mine"
    refused = cli("cluster-files", "--out", "cluster/slurm.toml")
    assert (refused.status, "Give another --out" in refused.err) == (2, True)


def test_bash_completes_commands_flags_and_studies(tmp_path):
    (tmp_path / "digits.toml").touch()
    script = """
        eval "$(_SDDE_COMPLETE=source_bash sdde)"
        try() {
            COMP_WORDS=(sdde "$@") COMP_CWORD=$#
            _sdde_completion sdde; echo "${COMPREPLY[*]}"
        }
        try veri; try run x --allo; try plan digit
    """
    options = {"cwd": tmp_path, "env": os.environ | WITH_OUR_COMMANDS, "text": True}
    lines = subprocess.check_output(["bash", "-c", script], **options).splitlines()
    assert lines[:2] == ["verify", "--allocation"]
    assert {"digital-option", "digits.toml"} <= set(lines[2].split())
