"""Compiles a kernel's LLVM text for this processor, and calls the result."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import math
import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.jit import cache
from sddecore.jit.values import LANES

Arguments = dict[str, Any]  # of a kernel, by name: arrays and integers

_llvm_lock = threading.Lock()
CACHE_LINE = 64
_HUGE_KERNEL = 5_000_000  # characters, as for about 30 events on a condition


class Slot(NamedTuple):
    name: str
    kind: str  # "integer", an array's dtype, or "stride" for the step between its blocks


def lane_array(blocks: int, *shape: int, lanes: int = LANES) -> Floats:
    """Return zeros of shape (blocks, *shape, lanes), with no vector split across cache lines."""
    size = blocks * math.prod(shape) * lanes
    spare = np.full(size + CACHE_LINE // 8, 0.0)  # touched now, and not inside a timed pass
    start = -spare.ctypes.data % CACHE_LINE // 8
    return spare[start : start + size].reshape(blocks, *shape, lanes)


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
    """Return LLVM's name for the processor that kernels are compiled for."""
    return _host()[1]


def has_wide_vectors() -> bool:
    """Return whether there is AVX-512, with twice the registers of AVX2, each twice as long."""
    return "+avx512f" in _host()[2].split(",")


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
    manager = passes.getModulePassManager() if len(text) < _HUGE_KERNEL else _linear_passes()
    manager.run(module, passes)
    return module


def _linear_passes() -> Any:
    """Return passes without those on loops, whose time grows as the square of a kernel's size."""
    manager = llvm.create_new_module_pass_manager()
    manager.add_always_inliner_pass()
    manager.add_sroa_pass()
    manager.add_simplify_cfg_pass()
    manager.add_aggressive_dce_pass()
    return manager


@functools.lru_cache(maxsize=256)
def _load(text: str) -> tuple[Any, Any]:
    """Return the kernel as a C function, and the engine that owns its memory."""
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


def _address(array: Array) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # it is read-only or empty; this way takes four times as long
        return int(array.ctypes.data)


class Compiled:
    def __init__(self, text: str, parameters: Sequence[Slot]) -> None:
        self.text, self.parameters = text, parameters
        self.function, self._engine = _load(text)

    def assembly(self) -> str:
        with _llvm_lock:
            machine = _machine()
            return str(machine.emit_assembly(_optimised(self.text, machine)))

    def bind(self, arguments: Mapping[str, Array | int]) -> Bound:
        return Bound(self, arguments)


class Bound:
    """This is a kernel with its arguments. Call it with `blocks` and any integers that it lacks.

    It frees the GIL.
    """

    def __init__(self, compiled: Compiled, arguments: Mapping[str, Array | int]) -> None:
        self._compiled = compiled
        self._slots: dict[str, dict[str, int]] = {}  # the positions, by name and kind
        for position, (name, kind) in enumerate(compiled.parameters):
            self._slots.setdefault(name, {})[kind] = position
        self._arguments = (ctypes.c_uint64 * len(compiled.parameters))()
        self._missing = set(self._slots)
        self._arrays: dict[str, Array] = {}  # keeps the addresses valid
        self.update(arguments)

    def update(self, arguments: Mapping[str, Array | int]) -> None:
        """Give these arguments, or new values of them. Those that it does not take are ignored."""
        for name in arguments.keys() & self._slots.keys():
            if isinstance(value := arguments[name], np.ndarray):
                self._give_array(name, value)
            else:
                self._arguments[self._slots[name]["integer"]] = value
        self._missing.difference_update(arguments)

    def _give_array(self, name: str, array: Array) -> None:
        if self._arrays.get(name) is array:
            return
        for kind, position in self._slots[name].items():
            if kind == "stride":
                self._arguments[position] = array[0].size
            elif array.dtype != kind or not array.flags.c_contiguous:
                raise TypeError(f"{name} must be a contiguous {kind} array")
            else:
                self._arguments[position], self._arrays[name] = _address(array), array

    def __call__(self, **integers: int) -> None:
        if not self._missing <= integers.keys():
            raise TypeError(f"the kernel lacks {sorted(self._missing - integers.keys())}")
        for name, value in integers.items():
            if name in self._slots:
                self._arguments[self._slots[name]["integer"]] = value
        self._compiled.function(self._arguments)
