import os
import subprocess
import sys

import numpy as np
import pytest

from sddecore import Model, solve
from sddecore.jit import cache, native
from sddecore.kernels import wiener
from tests.support import ROOT, scalar_model


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SDDE_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def fresh_result():
    for remembered in (native._load, wiener.grid_kernel, wiener.bridge_kernel):
        remembered.cache_clear()
    return solve(Model.from_dict(scalar_model("-0.123*x", "x")), "milstein", trials=4).state


WITHOUT_A_COMPILER = """
from tests.core.jit.test_kernel_cache import fresh_result, native
del native._optimised
print(fresh_result().tobytes().hex())
"""


def test_a_second_process_compiles_nothing(folder):
    first = fresh_result()
    assert folder.stat().st_mode & 0o077 == 0
    second = subprocess.run(
        [sys.executable, "-c", WITHOUT_A_COMPILER],
        cwd=ROOT,
        env=os.environ | {"PYTHONHASHSEED": "random"},  # no kernel may depend on a set's order
        capture_output=True,
        text=True,
    )
    assert second.stdout.strip() == first.tobytes().hex(), second.stderr


@pytest.mark.parametrize("damage", [lambda x: x[:100], lambda x: x[:200] + bytes(99) + x[299:]])
def test_damaged_code_is_compiled_again(folder, damage):
    first = fresh_result()
    sound = {path: path.read_bytes() for path in folder.iterdir()}
    assert sound
    for path, content in sound.items():
        path.write_bytes(damage(content))
    np.testing.assert_array_equal(fresh_result(), first)
    assert {path: path.read_bytes() for path in sound} == sound


def test_a_folder_that_others_can_write_to_is_not_used(folder):
    folder.mkdir()
    folder.chmod(0o777)
    assert np.isfinite(fresh_result()).all()
    assert not list(folder.iterdir())


def test_a_cache_that_cannot_be_created_is_no_obstacle(folder):
    folder.write_text("a file is in the way")
    assert np.isfinite(fresh_result()).all()


@pytest.mark.parametrize(("profile", "is_used"), [(".", True), ("elsewhere", False), (None, False)])
def test_without_owners_only_the_profile_is_trusted(folder, monkeypatch, profile, is_used):
    monkeypatch.delattr(os, "getuid")
    monkeypatch.setenv("LOCALAPPDATA", str(folder.parent / profile) if profile else "")
    cache.write("key", b"code")
    assert cache.read("key") == (b"code" if is_used else None)
    assert folder.exists() == is_used
