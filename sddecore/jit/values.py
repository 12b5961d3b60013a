"""Holds the values inside a kernel. Arithmetic on them emits LLVM instructions.

A float is always a vector with one trial in each lane. An integer is a scalar index, or a vector
of bits or indices. No fast-math flag is ever set, so every operation rounds as IEEE 754 says.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

LANES = 8  # of a kernel that asks for no other number

DOUBLE, INDEX, INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)


def constant(kind: Any, value: float) -> Any:
    if isinstance(kind, ir.VectorType):
        return _in_every_lane(kind.element, kind.count, constant(kind.element, value))
    return ir.Constant(kind, float(value) if kind == DOUBLE else int(value))


@functools.lru_cache(maxsize=4096)  # llvmlite checks and prints each lane, which is slow
def _in_every_lane(element: Any, lanes: int, value: Any) -> Any:
    return ir.Constant(ir.VectorType(element, lanes), [value] * lanes)


def _arithmetic(
    on_floats: str, on_integers: str, reflected: bool = False
) -> Callable[[Value, Value | float], Value]:
    def method(self: Value, other: Value | float) -> Value:
        emit = getattr(self.builder, on_floats if self.is_float else on_integers)
        return self.wrap(emit(*self.paired(other)[:: -1 if reflected else 1]))

    return method


def _comparison(symbol: str) -> Callable[[Value, Value | float], Value]:
    return lambda self, other: self.compare(symbol, other)


class Value:
    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder, self.raw = builder, raw

    def wrap(self, raw: Any) -> Value:
        return Value(self.builder, raw)

    def like(self, other: Value | float) -> Value:
        """Return a Python number as a value of this one's type."""
        return other if isinstance(other, Value) else self.wrap(constant(self.raw.type, other))

    def paired(self, other: Value | float) -> tuple[Any, Any]:
        """Return two operands of one type: a scalar beside a vector goes into every lane."""
        other = self.like(other)
        if self.is_vector == other.is_vector:
            return self.raw, other.raw
        return self.broadcast(other.lanes).raw, other.broadcast(self.lanes).raw

    @property
    def is_vector(self) -> bool:
        return isinstance(self.raw.type, ir.VectorType)

    @property
    def is_float(self) -> bool:
        return bool(getattr(self.raw.type, "element", self.raw.type) == DOUBLE)

    @property
    def lanes(self) -> int:
        """Return its own lanes, or for a scalar those of the kernel."""
        return int(self.raw.type.count if self.is_vector else self.builder.module.lanes)

    __add__, __radd__ = _arithmetic("fadd", "add"), _arithmetic("fadd", "add", reflected=True)
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", reflected=True)
    __mul__, __rmul__ = _arithmetic("fmul", "mul"), _arithmetic("fmul", "mul", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", reflected=True)
    __and__, __or__, __xor__, __mod__ = (_arithmetic("", x) for x in ("and_", "or_", "xor", "urem"))
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "lshr")
    __lt__, __le__, __gt__, __ge__ = (_comparison(symbol) for symbol in ("<", "<=", ">", ">="))

    def __neg__(self) -> Value:
        return self.wrap(self.builder.fneg(self.raw))

    def __invert__(self) -> Value:
        return self ^ -1

    def __abs__(self) -> Value:
        return self.intrinsic("fabs")

    def __bool__(self) -> bool:
        raise TypeError("a kernel's value is not known while it is built; use select or when")

    def compare(self, symbol: str, other: Value | float) -> Value:
        """Return a mask. Any comparison with NaN is false."""
        emit = self.builder.fcmp_ordered if self.is_float else self.builder.icmp_signed
        return self.wrap(emit(symbol, *self.paired(other)))

    def is_nan(self) -> Value:
        return ~self.compare("==", self)

    def is_finite(self) -> Value:
        return abs(self) < float("inf")

    def at_least(self, least: Value | float) -> Value:
        """Return the larger of the two. NaN gives `least`."""
        return (self > least).select(self, least)

    def at_most(self, most: Value | float) -> Value:
        """Return the smaller of the two. NaN gives `most`."""
        return (self < most).select(self, most)

    def any(self) -> Value:
        """Return whether a mask holds in some lane."""
        if not self.is_vector:
            return self
        return self.wrap(self.builder.bitcast(self.raw, ir.IntType(self.lanes))).compare("!=", 0)

    def lane(self, index: int) -> Value:
        return self.wrap(self.builder.extract_element(self.raw, constant(INDEX, index)))

    def largest(self) -> Value:
        """Return the largest of the lanes' integers, as an index."""
        result = self.lane(0)
        for index in range(1, self.lanes):
            result = self.lane(index).at_least(result)
        return result

    def select(self, if_true: Value | float, if_false: Value | float) -> Value:
        """Choose by this mask. Two Python numbers are taken as floats."""
        typed = [x for x in (if_true, if_false) if isinstance(x, Value)]
        like = (typed[0] if typed else self.wrap(constant(self._vector(DOUBLE), 0))).like
        choices = [like(x).broadcast() if self.is_vector else like(x) for x in (if_true, if_false)]
        return self.wrap(self.builder.select(self.raw, *choices[0].paired(choices[1])))

    def _vector(self, element: Any) -> Any:
        return ir.VectorType(element, self.lanes)

    def as_bits(self) -> Value:
        return self.wrap(self.builder.bitcast(self.raw, self._vector(INDEX)))

    def as_floats(self) -> Value:
        return self.wrap(self.builder.bitcast(self.raw, self._vector(DOUBLE)))

    def to_index(self) -> Value:
        """Return the whole part of each lane, which must be finite."""
        return self.wrap(self.builder.fptosi(self.raw, self._vector(INDEX)))

    def to_float(self) -> Value:
        return self.wrap(self.builder.sitofp(self.broadcast().raw, self._vector(DOUBLE)))

    def broadcast(self, lanes: int | None = None) -> Value:
        """Return a scalar in every lane. A vector stays as it is."""
        if self.is_vector:
            return self
        empty = ir.Constant(ir.VectorType(self.raw.type, 1), ir.Undefined)
        single = self.wrap(self.builder.insert_element(empty, self.raw, constant(INDEX, 0)))
        return single.shuffled([0] * (lanes or self.lanes))

    def shuffled(self, order: Sequence[int], then: Value | None = None) -> Value:
        """Return a vector of these lanes. Those of `then` are numbered after its own."""
        mask = ir.Constant(ir.VectorType(INT32, len(order)), list(order))
        second = self if then is None else then
        return self.wrap(self.builder.shuffle_vector(self.raw, second.raw, mask))

    def tiled(self, lanes: int) -> Value:
        """Return its lanes again and again, up to this many."""
        return self.shuffled([i % self.lanes for i in range(lanes)])

    def intrinsic(self, name: str, *others: Value | float) -> Value:
        """Apply one of LLVM's floating-point operations, such as sqrt."""
        operands = [self.raw, *(self.like(other).raw for other in others)]
        full_name = f"llvm.{name}.v{self.lanes}f64"
        function = declared(self.builder.module, full_name, self.raw.type, len(operands))
        return self.wrap(self.builder.call(function, operands))

    def fma(self, factor: Value | float, addend: Value | float) -> Value:
        """Return self * factor + addend, rounded once."""
        return self.intrinsic("fma", factor, addend)


def declared(module: Any, name: str, kind: Any, arity: int) -> Any:
    """Return the module's function of this name, whose arguments and result are all of one type."""
    if name not in module.globals:
        ir.Function(module, ir.FunctionType(kind, [kind] * arity), name)
    return module.globals[name]
