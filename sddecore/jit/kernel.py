"""Loops, branches and memory for a kernel under construction.

A kernel's body is Python that runs once, to emit the code for one block of trials. The
compiled kernel repeats that code for each block. It takes its arguments by the names that the
body used.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from sddecore.jit.memory import POINTER, Index, Memory, Register
from sddecore.jit.native import Compiled, Slot
from sddecore.jit.values import DOUBLE, INDEX, INT32, LANES, Value, constant

__all__ = ["Index", "Kernel", "Memory"]

UNROLLED_UP_TO = 4


class Kernel:
    def __init__(self, width: int = LANES) -> None:
        """`width` is the number of lanes, and so of the trials in a block."""
        self._module = ir.Module()
        self._module.lanes = self.width = width
        self._floats = ir.VectorType(DOUBLE, width)
        function = ir.Function(self._module, ir.FunctionType(ir.VoidType(), [POINTER]), "kernel")
        self._arguments = function.args[0]
        self._entry = ir.IRBuilder(function.append_basic_block())
        self._start = function.append_basic_block()
        self.builder = ir.IRBuilder(self._start)
        self._parameters: dict[Slot, Any] = {}
        self._block_loop = self.loop(0, self.integer("blocks"))
        self.block = next(self._block_loop)

    def compile(self) -> Compiled:
        next(self._block_loop, None)
        self.builder.ret_void()
        self._entry.branch(self._start)
        return Compiled(str(self._module), list(self._parameters))

    def _parameter(self, name: str, kind: str) -> Any:
        parameter = Slot(name, kind)
        if parameter not in self._parameters:
            position = constant(INDEX, len(self._parameters))
            slot = self._entry.gep(self._arguments, [position], source_etype=INDEX)
            loaded_as = INDEX if kind in ("integer", "stride") else POINTER
            self._parameters[parameter] = self._entry.load(slot, typ=loaded_as)
        return self._parameters[parameter]

    def integer(self, name: str) -> Value:
        return Value(self.builder, self._parameter(name, "integer"))

    def indices(self, name: str, columns: int = 1) -> Memory:
        """An int32 table that all trials share."""
        return Memory(self.builder, self._parameter(name, "int32"), INT32, columns)

    def table(self, name: str, columns: int = 1) -> Memory:
        """A float64 table that all trials share."""
        return Memory(self.builder, self._parameter(name, "float64"), DOUBLE, columns)

    def lanes(self, name: str, columns: int = 1) -> Memory:
        """This block's part of a float64 array of shape (block, ..., lane)."""
        offset = self.builder.mul(self.block.raw, self._parameter(name, "stride"))
        address = self.builder.gep(self._parameter(name, "float64"), [offset], source_etype=DOUBLE)
        return Memory(self.builder, address, self._floats, columns)

    def local(self, rows: int, columns: int = 1) -> Memory:
        """A few floats that keep their values across loops and branches."""
        address = self._entry.alloca(ir.ArrayType(self._floats, rows * columns))
        address.type = POINTER
        return Memory(self.builder, address, self._floats, columns)

    def variable(self, initial: Value | float) -> Register:
        value = self.floats(initial)
        return Register(self._entry.alloca(value.raw.type), value)

    def counting(self, numbers: Sequence[int]) -> Value:
        """A vector of these integers."""
        return Value(self.builder, ir.Constant(ir.VectorType(INDEX, len(numbers)), list(numbers)))

    def index(self, value: Index) -> Value:
        return value if isinstance(value, Value) else Value(self.builder, constant(INDEX, value))

    def floats(self, value: Value | float) -> Value:
        return (
            value
            if isinstance(value, Value)
            else Value(self.builder, constant(self._floats, value))
        )

    def loop(
        self, start: Index, stop: Index, only_while: Callable[[], Value] | None = None
    ) -> Iterator[Value]:
        """`for i in kernel.loop(a, b)` emits a loop. Its Python body runs once.

        It ends early when the mask `only_while` holds in no lane.
        """
        builder = self.builder
        before = builder.block
        test, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        counter = Value(builder, builder.phi(INDEX))
        counter.raw.add_incoming(self.index(start).raw, before)
        goes_on = (counter < stop) & only_while().any() if only_while else counter < stop
        builder.cbranch(goes_on.raw, body, after)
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
        """A branch that runs if the condition holds in any lane."""
        with self.builder.if_then(condition.any().raw):
            yield

    def choose(
        self,
        condition: Value,
        if_true: Callable[[], Sequence[Value | float]],
        if_false: Callable[[], Sequence[Value | float]],
    ) -> list[Value]:
        """The floats of one of two branches. The first runs if the condition holds in any lane."""
        builder = self.builder
        outcomes = []
        with builder.if_else(condition.any().raw) as branches:
            for branch, compute in zip(branches, (if_true, if_false), strict=True):
                with branch:
                    outcomes.append(([self.floats(x).raw for x in compute()], builder.block))
        merged = [builder.phi(self._floats) for _ in outcomes[0][0]]
        for values, block in outcomes:
            for phi, value in zip(merged, values, strict=True):
                phi.add_incoming(value, block)
        return [Value(builder, phi) for phi in merged]
