"""An ARM processor gives the bits of this one. `make test-aarch64` provides an emulated one."""

import json
import os
import subprocess

import pytest

import pipeline
from tests.core.jit import other_machine
from tests.support import ROOT, assert_same_trials, small_study, write_study

PYTHON = os.environ.get("AARCH64_PYTHON")
pytestmark = pytest.mark.skipif(not PYTHON, reason="run by `make test-aarch64`")


def on_arm(*arguments):
    done = subprocess.run([PYTHON, *arguments], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_kernels_are_compiled_for_arm():
    script = "import llvmlite.binding as llvm; print(llvm.get_process_triple())"
    assert on_arm("-c", script).startswith("aarch64-")


def test_every_function_and_kind_of_model_has_the_same_bits():
    assert json.loads(on_arm("-m", other_machine.__name__, "native")) == other_machine.digests()


def test_a_store_that_was_begun_here_grows_there(tmp_path, client):
    study = small_study()
    study["simulation"]["steps"] = 2**-2
    file, mixed, whole = write_study(tmp_path / "study.toml", study), tmp_path / "a", tmp_path / "b"
    pipeline.run(file, mixed, client, trials=16, shard_size=16, progress=False)
    on_arm("-m", "pipeline", "run", file, "--out", mixed, "--workers", "1")
    pipeline.run(file, whole, client, progress=False)
    assert_same_trials(mixed, whole)
