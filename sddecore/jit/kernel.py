"""Loops, branches and memory for a kernel under construction.

A kernel's body is Python that runs once, to emit the code for one block of LANES trials. The
compiled kernel repeats that code for each block. It takes its arguments by the names that the
body used.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from sddecore.jit.native import Compiled, Parameter
from sddecore.jit.values import DOUBLE, FLOATS, INDEX, Value, constant

Index = Value | int
_POINTER = ir.PointerType()
_INT32 = ir.IntType(32)
UNROLLED_UP_TO = 4


class Memory:
    """A flat or two-dimensional array: `memory[row]` or `memory[row, column]`."""

    def __init__(self, kernel: Kernel, address: Any, element: Any, columns: int) -> None:
        self._kernel, self._address = kernel, address
        self._element, self._columns = element, columns

    def _at(self, at: Index | tuple[Index, Index]) -> Any:
        row, column = at if isinstance(at, tuple) else (at, 0)
        offset = self._kernel.index(row * self._columns + column).raw
        return self._kernel.builder.gep(self._address, [offset], source_etype=self._element)

    def part(self, row: Index, columns: int = 1) -> Memory:
        """The memory from this row on, with its own number of columns."""
        return Memory(self._kernel, self._at(row), self._element, columns)

    def __getitem__(self, at: Index | tuple[Index, Index]) -> Value:
        builder = self._kernel.builder
        alignment = 4 if self._element == _INT32 else 8
        loaded = builder.load(self._at(at), typ=self._element, align=alignment)
        if self._element == _INT32:
            return Value(builder, builder.sext(loaded, INDEX))
        return (
            Value(builder, loaded).broadcast()
            if self._element == DOUBLE
            else Value(builder, loaded)
        )

    def prefetch(self, row: Index) -> None:
        """Start to bring a row into the cache. It need not exist."""
        builder, name = self._kernel.builder, "llvm.prefetch.p0"
        if name not in builder.module.globals:
            ir.Function(
                builder.module, ir.FunctionType(ir.VoidType(), [_POINTER, *[_INT32] * 3]), name
            )
        read_near_data = [constant(_INT32, option) for option in (0, 3, 1)]
        for column in range(self._columns):
            builder.call(builder.module.globals[name], [self._at((row, column)), *read_near_data])

    def __setitem__(self, at: Index | tuple[Index, Index], value: Value | float) -> None:
        self._kernel.builder.store(self._kernel.floats(value).raw, self._at(at), align=8)


class Kernel:
    def __init__(self) -> None:
        self._module = ir.Module()
        function = ir.Function(self._module, ir.FunctionType(ir.VoidType(), [_POINTER]), "kernel")
        self._arguments = function.args[0]
        self._entry = ir.IRBuilder(function.append_basic_block())
        self._start = function.append_basic_block()
        self.builder = ir.IRBuilder(self._start)
        self._parameters: dict[Parameter, Any] = {}
        self._block_loop = self.loop(0, self.integer("blocks"))
        self.block = next(self._block_loop)

    def compile(self) -> Compiled:
        next(self._block_loop, None)
        self.builder.ret_void()
        self._entry.branch(self._start)
        return Compiled(str(self._module), list(self._parameters))

    def _parameter(self, name: str, kind: str) -> Any:
        parameter = Parameter(name, kind)
        if parameter not in self._parameters:
            position = constant(INDEX, len(self._parameters))
            slot = self._entry.gep(self._arguments, [position], source_etype=INDEX)
            loaded_as = INDEX if kind in ("integer", "stride") else _POINTER
            self._parameters[parameter] = self._entry.load(slot, typ=loaded_as)
        return self._parameters[parameter]

    def integer(self, name: str) -> Value:
        return Value(self.builder, self._parameter(name, "integer"))

    def indices(self, name: str, columns: int = 1) -> Memory:
        """An int32 table that all trials share."""
        return Memory(self, self._parameter(name, "int32"), _INT32, columns)

    def table(self, name: str, columns: int = 1) -> Memory:
        """A float64 table that all trials share."""
        return Memory(self, self._parameter(name, "float64"), DOUBLE, columns)

    def lanes(self, name: str, columns: int = 1) -> Memory:
        """This block's part of a float64 array of shape (block, ..., LANES)."""
        offset = self.builder.mul(self.block.raw, self._parameter(name, "stride"))
        address = self.builder.gep(self._parameter(name, "float64"), [offset], source_etype=DOUBLE)
        return Memory(self, address, FLOATS, columns)

    def local(self, rows: int, columns: int = 1) -> Memory:
        """A few floats that keep their values across loops and branches."""
        address = self._entry.alloca(ir.ArrayType(FLOATS, rows * columns))
        address.type = _POINTER
        return Memory(self, address, FLOATS, columns)

    def index(self, value: Index) -> Value:
        return value if isinstance(value, Value) else Value(self.builder, constant(INDEX, value))

    def floats(self, value: Value | float) -> Value:
        return value if isinstance(value, Value) else Value(self.builder, constant(FLOATS, value))

    def loop(self, start: Index, stop: Index) -> Iterator[Value]:
        """`for i in kernel.loop(a, b)` emits a loop. Its Python body runs once."""
        builder = self.builder
        before = builder.block
        test, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        counter = Value(builder, builder.phi(INDEX))
        counter.raw.add_incoming(self.index(start).raw, before)
        builder.cbranch((counter < stop).raw, body, after)
        builder.position_at_end(body)
        yield counter
        counter.raw.add_incoming((counter + 1).raw, builder.block)
        builder.branch(test)
        builder.position_at_end(after)

    def each(self, count: int) -> Iterator[Index]:
        """A loop over a known count, written out where that is small."""
        yield from range(count) if count <= UNROLLED_UP_TO else self.loop(0, count)

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        with self.builder.if_then(condition.raw):
            yield

    def choose(
        self,
        condition: Value,
        if_true: Callable[[], Sequence[Value | float]],
        if_false: Callable[[], Sequence[Value | float]],
    ) -> list[Value]:
        """The floats of one of two branches. Only that branch runs."""
        builder = self.builder
        outcomes = []
        with builder.if_else(condition.raw) as branches:
            for branch, compute in zip(branches, (if_true, if_false), strict=True):
                with branch:
                    outcomes.append(([self.floats(x).raw for x in compute()], builder.block))
        merged = [builder.phi(FLOATS) for _ in outcomes[0][0]]
        for values, block in outcomes:
            for phi, value in zip(merged, values, strict=True):
                phi.add_incoming(value, block)
        return [Value(builder, phi) for phi in merged]
