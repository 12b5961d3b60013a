"""Compiles a kernel's LLVM text for this processor, and calls the result."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.jit import cache
from sddecore.jit.values import LANES

_llvm_lock = threading.Lock()
_CACHE_LINE = 64


class Parameter(NamedTuple):
    name: str
    kind: str  # "integer", an array's dtype, or "stride" for the step between its blocks


def lane_array(blocks: int, *shape: int) -> Floats:
    """Zeros of shape (blocks, *shape, LANES), with no vector split across two cache lines."""
    size = blocks * int(np.prod(shape)) * LANES
    spare = np.full(size + _CACHE_LINE // 8, 0.0)  # touched now, and not inside a timed pass
    start = -spare.ctypes.data % _CACHE_LINE // 8
    return spare[start : start + size].reshape(blocks, *shape, LANES)


@functools.cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return (
        llvm.get_process_triple(),
        llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten(),
    )


def processor() -> str:
    """LLVM's name for the processor that kernels are compiled for."""
    return _host()[1]


def _machine() -> Any:
    triple, cpu, features = _host()
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=2, jit=True)


def _optimised(text: str, machine: Any) -> Any:
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return module


@functools.lru_cache(maxsize=256)
def _load(text: str) -> tuple[Any, Any]:
    """The kernel as a C function, and the engine that owns its memory."""
    key = hashlib.sha256(repr((text, _host(), llvmlite.__version__)).encode()).hexdigest()
    with _llvm_lock:
        machine = _machine()
        code = cache.read(key)
        if code is None:
            code = machine.emit_object(_optimised(text, machine))
            cache.write(key, code)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        address = engine.get_function_address("kernel")
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address), engine


class Compiled:
    def __init__(self, text: str, parameters: Sequence[Parameter]) -> None:
        self._text, self.parameters = text, parameters
        self.function, self._engine = _load(text)

    def assembly(self) -> str:
        with _llvm_lock:
            machine = _machine()
            return str(machine.emit_assembly(_optimised(self._text, machine)))

    def bind(self, arrays: Mapping[str, Array]) -> Bound:
        return Bound(self, arrays)


class Bound:
    """A kernel with its arrays. Call it with `blocks` and its other integers; it frees the GIL."""

    def __init__(self, compiled: Compiled, arrays: Mapping[str, Array]) -> None:
        self._compiled, self._arrays = compiled, dict(arrays)  # keeps the addresses valid
        self._arguments = (ctypes.c_uint64 * len(compiled.parameters))()
        self._integers = []
        for position, (name, kind) in enumerate(compiled.parameters):
            if kind == "integer":
                self._integers.append((position, name))
            elif kind == "stride":
                self._arguments[position] = arrays[name][0].size
            elif arrays[name].dtype != kind or not arrays[name].flags.c_contiguous:
                raise TypeError(f"{name} must be a contiguous {kind} array")
            else:
                self._arguments[position] = arrays[name].ctypes.data

    def __call__(self, **integers: int) -> None:
        for position, name in self._integers:
            self._arguments[position] = integers[name]
        self._compiled.function(self._arguments)
