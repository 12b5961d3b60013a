"""Values inside a kernel. Arithmetic on them emits LLVM instructions.

A float is always a vector with one trial in each lane. An integer is a scalar index, or a vector
of bits. No fast-math flag is ever set, so every operation rounds as IEEE 754 says.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir

LANES = 8

DOUBLE, INDEX = ir.DoubleType(), ir.IntType(64)
FLOATS, BITS = ir.VectorType(DOUBLE, LANES), ir.VectorType(INDEX, LANES)


def constant(kind: Any, value: float) -> Any:
    if isinstance(kind, ir.VectorType):
        return ir.Constant(kind, [constant(kind.element, value)] * LANES)
    return ir.Constant(kind, float(value) if kind == DOUBLE else int(value))


def _arithmetic(
    on_floats: str, on_integers: str, reflected: bool = False
) -> Callable[[Value, Value | float], Value]:
    def method(self: Value, other: Value | float) -> Value:
        emit = getattr(self.builder, on_floats if self.raw.type == FLOATS else on_integers)
        operands = self.raw, self.like(other).raw
        return self.wrap(emit(*operands[:: -1 if reflected else 1]))

    return method


def _comparison(symbol: str) -> Callable[[Value, Value | float], Value]:
    return lambda self, other: self.compare(symbol, other)


class Value:
    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder, self.raw = builder, raw

    def wrap(self, raw: Any) -> Value:
        return Value(self.builder, raw)

    def like(self, other: Value | float) -> Value:
        """A Python number as a value of this one's type."""
        return other if isinstance(other, Value) else self.wrap(constant(self.raw.type, other))

    __add__, __radd__ = _arithmetic("fadd", "add"), _arithmetic("fadd", "add", reflected=True)
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", reflected=True)
    __mul__, __rmul__ = _arithmetic("fmul", "mul"), _arithmetic("fmul", "mul", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", reflected=True)
    __and__, __or__, __xor__ = (
        _arithmetic("", "and_"),
        _arithmetic("", "or_"),
        _arithmetic("", "xor"),
    )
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
        """A mask. Any comparison with NaN is false."""
        builder = self.builder
        emit = builder.fcmp_ordered if self.raw.type == FLOATS else builder.icmp_signed
        return self.wrap(emit(symbol, self.raw, self.like(other).raw))

    def is_nan(self) -> Value:
        return ~self.compare("==", self)

    def any(self) -> Value:
        """Whether a mask holds in some lane."""
        return self.wrap(self.builder.bitcast(self.raw, ir.IntType(LANES))).compare("!=", 0)

    def largest(self) -> Value:
        """The largest of the lanes' integers, as an index."""
        lanes = [self.builder.extract_element(self.raw, constant(INDEX, i)) for i in range(LANES)]
        result = self.wrap(lanes[0])
        for lane in map(self.wrap, lanes[1:]):
            result = (lane > result).select(lane, result)
        return result

    def select(self, if_true: Value | float, if_false: Value | float) -> Value:
        """Choose by this mask. Two Python numbers are taken as floats."""
        typed = [x for x in (if_true, if_false) if isinstance(x, Value)]
        like = (typed[0] if typed else self.wrap(constant(FLOATS, 0))).like
        return self.wrap(self.builder.select(self.raw, like(if_true).raw, like(if_false).raw))

    def as_bits(self) -> Value:
        return self.wrap(self.builder.bitcast(self.raw, BITS))

    def as_floats(self) -> Value:
        return self.wrap(self.builder.bitcast(self.raw, FLOATS))

    def broadcast(self) -> Value:
        """A scalar in every lane."""
        empty = ir.Constant(ir.VectorType(self.raw.type, LANES), ir.Undefined)
        first = self.builder.insert_element(empty, self.raw, constant(INDEX, 0))
        lane_zero = constant(ir.VectorType(ir.IntType(32), LANES), 0)
        return self.wrap(self.builder.shuffle_vector(first, empty, lane_zero))

    def intrinsic(self, name: str, *others: Value | float) -> Value:
        """One of LLVM's floating-point operations, such as sqrt."""
        operands = [self.raw, *(self.like(other).raw for other in others)]
        function = declared(self.builder.module, f"llvm.{name}.v{LANES}f64", FLOATS, len(operands))
        return self.wrap(self.builder.call(function, operands))

    def fma(self, factor: Value | float, addend: Value | float) -> Value:
        """self * factor + addend, rounded once."""
        return self.intrinsic("fma", factor, addend)


def declared(module: Any, name: str, kind: Any, arity: int) -> Any:
    """The module's function of this name, whose arguments and result are all of one type."""
    if name not in module.globals:
        ir.Function(module, ir.FunctionType(kind, [kind] * arity), name)
    return module.globals[name]
