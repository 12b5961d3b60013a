"""Trials have the same bits on any processor and with any C library."""

import ast
import json
import os
import platform
import struct
import subprocess
import sys

import llvmlite.binding as llvm
import pytest

from sddecore.jit import cache
from sddecore.kernels import wiener
from tests.core.jit import other_machine
from tests.support import ROOT

# IEEE 754 fixes their results, so it does not matter whose they are.
EXACT = {"fma", "floor", "ceil", "memcpy", "memmove", "memset"}
OLDER_PROCESSORS = {
    "avx2": {"NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR"},
    "sse2": {
        "NPY_DISABLE_CPU_FEATURES": "X86_V3 X86_V4 AVX512_ICL AVX512_SPR",
        "GLIBC_TUNABLES": "glibc.cpu.hwcaps=-AVX512F,-AVX2,-FMA,-FMA4,-SSE4_1",
    },
}
on_x86_linux = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="needs x86-64 Linux"
)


@pytest.fixture(scope="module")
def here():
    return other_machine.digests()


def elsewhere(kind, **variables):
    command = [sys.executable, "-m", other_machine.__name__, kind]
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def undefined_symbols(code):
    """Of an ELF object: the functions that it expects a library to have."""
    sections = {x.name(): x.data() for x in llvm.ObjectFileRef.from_data(code).sections()}
    symbols = struct.iter_unpack("<IxxH16x", sections[b".symtab"])
    starts = (start for start, section in symbols if start and not section)
    return {sections[b".strtab"][start:].partition(b"\0")[0].decode() for start in starts}


def called_from(folder, monkeypatch):
    monkeypatch.setenv("SDDE_CACHE_DIR", str(folder))
    kernels = [cache.read(path.name) for path in folder.iterdir()]
    assert kernels
    return set().union(*map(undefined_symbols, kernels))


@pytest.mark.slow
@on_x86_linux
@pytest.mark.parametrize("kind", OLDER_PROCESSORS)
def test_an_older_processor_gives_the_same_bits(here, kind, tmp_path, monkeypatch):
    if kind == "avx2" and not llvm.get_host_cpu_features()["avx2"]:
        pytest.skip("this processor has no AVX2")
    assert elsewhere(kind, SDDE_CACHE_DIR=tmp_path, **OLDER_PROCESSORS[kind]) == here
    called = called_from(tmp_path, monkeypatch)
    assert called <= EXACT
    assert ("fma" in called) == (kind == "sse2")


def test_no_posix_and_other_last_bits_in_numpy_and_libm(here, tmp_path, monkeypatch):
    assert elsewhere("not-posix", LOCALAPPDATA=tmp_path, SDDE_CACHE_DIR="") == here
    if sys.platform == "linux":
        assert called_from(tmp_path / "sdde-kernels", monkeypatch) <= EXACT


def test_sddecore_names_nothing_that_only_posix_has():
    portable = {"environ", "fspath", "path", "PathLike"}
    found = set()
    for path in (ROOT / "sddecore").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            match node:
                case ast.Attribute(ast.Name("os"), name) if name not in portable:
                    found.add((path.name, name))
                case ast.alias(name) | ast.ImportFrom(name) if name in other_machine.POSIX_MODULES:
                    found.add((path.name, name))
    assert found == {("cache.py", "getuid")}  # which it first looks for


@on_x86_linux
def test_a_kernel_aligns_its_stack_so_that_no_spilled_vector_straddles_two_cache_lines():
    assert "$-64, %rsp" in wiener.grid_kernel(2, 8).assembly()
