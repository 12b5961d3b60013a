import os

import numpy as np
import pytest

from sddecore import Model, solve
from sddecore.jit import cache, native
from tests.support import scalar_model


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SDDE_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def fresh_result():
    native._load.cache_clear()
    return solve(Model.from_dict(scalar_model("-0.123*x", "x")), "milstein", trials=4).state


def test_a_second_process_compiles_nothing(folder, monkeypatch):
    first = fresh_result()
    assert folder.stat().st_mode & 0o077 == 0
    monkeypatch.delattr(native, "_optimised")
    np.testing.assert_array_equal(fresh_result(), first)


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
