"""Gives loops, branches and memory to a kernel under construction.

A kernel's body is Python that runs once, to emit the code for one block of trials. The
compiled kernel repeats that code for each block. It takes its arguments by the names that the
body used.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from sddecore.jit.native import CACHE_LINE, Compiled, Slot
from sddecore.jit.values import DOUBLE, INDEX, INT32, LANES, Value, constant

Index = Value | int
POINTER = ir.PointerType()
_LONGEST_BLOCK = 600  # instructions with no branch; LLVM's time grows with their square


def _end_block(builder: Any) -> None:
    """Emit a branch that is never taken, which empty assembly hides from the optimiser."""
    zero = constant(INDEX, 0)
    hidden = builder.asm(ir.FunctionType(INDEX, [INDEX]), "", "=r,0", [zero], side_effect=True)
    with builder.if_then(builder.icmp_signed("!=", hidden, zero), likely=False):
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)


class Memory:
    """A memory is a flat or two-dimensional array: `memory[row]` or `memory[row, column]`.

    A vector of indices gives each lane its own entry.
    """

    def __init__(self, builder: Any, address: Any, element: Any, columns: int) -> None:
        self._builder, self._address = builder, address
        self._element, self._columns = element, columns

    def _offset(self, at: Index | tuple[Index, Index]) -> Value:
        row, column = at if isinstance(at, tuple) else (at, 0)
        return Value(self._builder, constant(INDEX, 0)).like(row * self._columns + column)

    def _pointer(self, offset: Value, element: Any = None) -> Any:
        return self._builder.gep(self._address, [offset.raw], source_etype=element or self._element)

    def _load(self, offset: Value, element: Any) -> Value:
        builder, is_index = self._builder, element is INT32
        loaded = builder.load(self._pointer(offset, element), typ=element, align=8 - 4 * is_index)
        return Value(builder, builder.sext(loaded, INDEX) if is_index else loaded)

    def part(self, row: Index, columns: int = 1) -> Memory:
        """Return the memory from this row on, with its own number of columns."""
        return Memory(self._builder, self._pointer(self._offset(row)), self._element, columns)

    def __getitem__(self, at: Index | tuple[Index, Index]) -> Value:
        offset = self._offset(at)
        if offset.is_vector:
            return self._gather(offset)
        loaded = self._load(offset, self._element)
        return loaded.broadcast() if self._element == DOUBLE else loaded

    def side_by_side(self, at: Index | tuple[Index, Index], count: int) -> Value:
        """Return the floats from an entry on as one vector, whatever the kernel's lanes."""
        pointer, kind = self._pointer(self._offset(at)), ir.VectorType(DOUBLE, count)
        return Value(self._builder, self._builder.load(pointer, typ=kind, align=8))

    def _gather(self, offsets: Value) -> Value:
        lanes, has_lanes = offsets.lanes, isinstance(self._element, ir.VectorType)
        element = DOUBLE if has_lanes else self._element
        kind = ir.VectorType(DOUBLE if element == DOUBLE else INDEX, lanes)
        result = ir.Constant(kind, ir.Undefined)
        for lane in range(lanes):
            offset = offsets.lane(lane) * lanes + lane if has_lanes else offsets.lane(lane)
            loaded = self._load(offset, element).raw
            result = self._builder.insert_element(result, loaded, constant(INDEX, lane))
        return Value(self._builder, result)

    def prefetch(self, row: Index) -> None:
        """Start to bring a row into the cache. It need not exist."""
        module, name = self._builder.module, "llvm.prefetch.p0"
        if name not in module.globals:
            ir.Function(module, ir.FunctionType(ir.VoidType(), [POINTER, *[INT32] * 3]), name)
        read_near_data = [constant(INT32, option) for option in (0, 3, 1)]
        for column in range(self._columns):
            pointer = self._pointer(self._offset((row, column)))
            self._builder.call(module.globals[name], [pointer, *read_near_data])

    def __setitem__(self, at: Index | tuple[Index, Index], value: Value | float) -> None:
        """A vector that is wider than an entry fills the next entries too."""
        raw = value.raw if isinstance(value, Value) else constant(self._element, value)
        if (offset := self._offset(at)).is_vector:
            for lane in range(offset.lanes):
                pointer = self._pointer(offset.lane(lane) * offset.lanes + lane, DOUBLE)
                self._builder.store(offset.wrap(raw).lane(lane).raw, pointer, align=8)
        else:
            self._builder.store(raw, self._pointer(offset), align=8)
        if len(self._builder.block.instructions) > _LONGEST_BLOCK:
            _end_block(self._builder)


class Register:
    """A register holds one value, of any type, that a loop or a branch may change."""

    def __init__(self, address: Any, initial: Value) -> None:
        self._address, self._like = address, initial
        self.value = initial

    @property
    def value(self) -> Value:
        return self._like.wrap(self._like.builder.load(self._address))

    @value.setter
    def value(self, new: Value | float) -> None:
        self._like.builder.store(self._like.like(new).raw, self._address)


__all__ = ["Index", "Kernel", "Memory"]

UNROLLED_UP_TO = 4


class Kernel:
    def __init__(self, width: int = LANES) -> None:
        """Begin a kernel. `width` is the number of lanes, and so of the trials in a block."""
        self._module = ir.Module()
        self._module.lanes = self.width = width
        self._floats = ir.VectorType(DOUBLE, width)
        function = ir.Function(self._module, ir.FunctionType(ir.VoidType(), [POINTER]), "kernel")
        function.attributes.add("nounwind")  # llvmlite prints no alignment of an empty set
        function.attributes.alignstack = CACHE_LINE  # else spilled vectors may straddle two lines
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
        """Return an int32 table that all trials share."""
        return Memory(self.builder, self._parameter(name, "int32"), INT32, columns)

    def table(self, name: str, columns: int = 1) -> Memory:
        """Return a float64 table that all trials share."""
        return Memory(self.builder, self._parameter(name, "float64"), DOUBLE, columns)

    def lanes(self, name: str, columns: int = 1) -> Memory:
        """Return this block's part of a float64 array of shape (block, ..., lane)."""
        offset = self.builder.mul(self.block.raw, self._parameter(name, "stride"))
        address = self.builder.gep(self._parameter(name, "float64"), [offset], source_etype=DOUBLE)
        return Memory(self.builder, address, self._floats, columns)

    def local(self, rows: int, columns: int = 1) -> Memory:
        """Return a few floats that keep their values across loops and branches."""
        address = self._entry.alloca(ir.ArrayType(self._floats, rows * columns))
        address.type = POINTER
        return Memory(self.builder, address, self._floats, columns)

    def variable(self, initial: Value | float) -> Register:
        value = self.floats(initial)
        return Register(self._entry.alloca(value.raw.type), value)

    def counting(self, numbers: Sequence[int]) -> Value:
        """Return a vector of these integers."""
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
        """Emit a loop, as in `for i in kernel.loop(a, b)`. Its Python body runs once.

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
        """Emit a loop over a known count, written out where that is small."""
        yield from range(count) if count <= UNROLLED_UP_TO else self.loop(0, count)

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        """Emit a branch that runs if the condition holds in any lane."""
        with self.builder.if_then(condition.any().raw):
            yield

    def choose(
        self,
        condition: Value,
        if_true: Callable[[], Sequence[Value | float]],
        if_false: Callable[[], Sequence[Value | float]],
    ) -> list[Value]:
        """Return the floats of one of two branches.

        The first runs if the condition holds in any lane.
        """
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
