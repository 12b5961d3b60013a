"""Arrays and variables inside a kernel."""

from __future__ import annotations

from typing import Any

from llvmlite import ir

from sddecore.jit.values import DOUBLE, INDEX, INT32, Value, constant

Index = Value | int
POINTER = ir.PointerType()
_LONGEST_BLOCK = 600  # instructions with no branch; LLVM's time grows with their square


def _end_block(builder: Any) -> None:
    """A branch that is never taken, which empty assembly hides from the optimiser."""
    zero = constant(INDEX, 0)
    hidden = builder.asm(ir.FunctionType(INDEX, [INDEX]), "", "=r,0", [zero], side_effect=True)
    with builder.if_then(builder.icmp_signed("!=", hidden, zero), likely=False):
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)


class Memory:
    """A flat or two-dimensional array: `memory[row]` or `memory[row, column]`.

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
        """The memory from this row on, with its own number of columns."""
        return Memory(self._builder, self._pointer(self._offset(row)), self._element, columns)

    def __getitem__(self, at: Index | tuple[Index, Index]) -> Value:
        offset = self._offset(at)
        if offset.is_vector:
            return self._gather(offset)
        loaded = self._load(offset, self._element)
        return loaded.broadcast() if self._element == DOUBLE else loaded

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
    """One value, of any type, that a loop or a branch may change."""

    def __init__(self, address: Any, initial: Value) -> None:
        self._address, self._like = address, initial
        self.value = initial

    @property
    def value(self) -> Value:
        return self._like.wrap(self._like.builder.load(self._address))

    @value.setter
    def value(self, new: Value | float) -> None:
        self._like.builder.store(self._like.like(new).raw, self._address)
