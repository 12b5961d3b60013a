"""The commands work with spawned workers and no POSIX names. `make test-laptop` tries far more."""

import os
import sys

import pytest

import pipeline
from tests.processes import Started, study_of_many_shards, wait_until
from tests.support import ROOT, SDDE, assert_same_trials, write_study

WITHOUT_POSIX = {
    "PYTHONPATH": os.pathsep.join([str(ROOT / "tests/platforms/without_posix"), str(ROOT)])
}


def test_the_names_are_really_gone(tmp_path):
    script = """if True:
        import os, pytest
        from pipeline.clusters import signals
        assert not hasattr(os, "fork") and not signals.HAS_POSIX_SIGNALS
        for code in ("import fcntl", "import os; os.getuid", "from signal import SIGKILL"):
            with pytest.raises((ImportError, AttributeError), match="on Windows"):
                exec(code, vars(signals))
    """
    with Started(tmp_path, sys.executable, "-c", script, env=WITHOUT_POSIX) as run:
        assert run.status() == 0, run.err


@pytest.mark.slow
def test_a_spawned_worker_is_replaced_and_gives_the_same_bits(tmp_path, client):
    study = write_study(tmp_path / "study.toml", study_of_many_shards())
    command = *SDDE, "run", study, "--out", "out", "--shard-size", 16, "--workers", 1
    with Started(tmp_path, *command, env=WITHOUT_POSIX | {"LOCALAPPDATA": str(tmp_path)}) as run:
        run.wait_for_text("Simulating")
        [worker] = run.workers()
        assert "spawn_main" in " ".join(worker.cmdline())
        assert os.readlink(f"/proc/{worker.pid}/fd/0") == os.devnull  # noqa: PTH115
        worker.kill()
        assert run.status() == 0, run.err
        wait_until(lambda: not run.processes(), "the workers to end")
    assert "The workers said" not in run.err
    pipeline.run(study, tmp_path / "whole", client, progress=False)
    assert_same_trials(tmp_path / "out", tmp_path / "whole")
