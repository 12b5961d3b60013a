"""Holds the one table of operations, with all that any pass needs to know about each.

Every part of a `Rule` must be given, and a name that is not in the table is no operation.

Where a function has no derivative it is given one: 0 for `abs`, `sqrt` and fractional powers at 0
and for jumps, and the mean of the two sides for `max` and `min` at a tie.

The last bit of the C library's and numpy's functions varies between machines, and a delay or a
parameter must be the same on every node.
"""

import decimal
import functools
import math
import operator
import threading
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

Bounds = tuple[float, float]
# The graph and the kernels are built on this table, so it cannot name their types.
Formula = Callable[..., Any]

UNBOUNDED: Bounds = (-math.inf, math.inf)
ABOVE_ZERO = 1e-30  # stands for a bound of 0 that is never reached
COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(3, 9)  # how tightly each binds


class Spelling(NamedTuple):
    """A spelling says how an operation is written in a study, and how it is printed."""

    printed: str  # with {} for each argument
    names: tuple[str, ...] = ()  # by which a study may call it
    precedence: int = ATOM
    bare_from: tuple[int, ...] = (0, 0)  # the precedence below which each argument needs brackets
    sign: str = ""  # of a comparison that is typeset


class ArgumentRange(NamedTuple):
    """This holds the values that an argument may take, and says whether a state moves it."""

    low: float
    high: float
    varies: bool


class Rule(NamedTuple):
    """A rule holds all the facts of one operation. Both of its numerical forms pass NaN on."""

    spelling: Spelling
    on_arrays: Formula
    # This computes with a kernel's values. If IEEE 754 does not fix the last bits of the result,
    # it is instead the name of our approximation in `jit.elementary`.
    vector: Formula | str
    # Each gives the derivative by one argument, from the result and the arguments. A tuple holds
    # factors to apply one at a time, because their product could overflow.
    slopes: tuple[Formula, ...]
    # From the arguments' ranges, this tells if a corner, a jump or an infinite slope is in reach.
    is_rough: Callable[..., bool]
    bounds: Bounds | None = None  # of the result, whatever the arguments are


def _function(name: str, *aliases: str, arguments: int = 1) -> Spelling:
    return Spelling(f"{name}({', '.join(['{}'] * arguments)})", (name, *aliases))


def _infix(printed: str, precedence: int) -> Spelling:
    """Return the spelling of an operator that groups to the left."""
    return Spelling(printed, (), precedence, (precedence, precedence + 1))


def _smooth(*_: ArgumentRange) -> bool:
    return False


def _rough(*_: ArgumentRange) -> bool:
    return True


def _rough_at(*points: float) -> Callable[[ArgumentRange], bool]:
    return lambda x: any(x.low <= point <= x.high for point in points)


def _is_rough_power(base: ArgumentRange, power: ArgumentRange) -> bool:
    is_smooth = power.low == power.high and (power.low.is_integer() or power.low >= 2)
    return base.varies and base.low <= 0 <= base.high and not is_smooth


def _flat(*_: Any) -> float:
    """Return the slope of an operation that changes only by jumps."""
    return 0.0


def _inverse(x: Any) -> Any:
    return x.call("inverse_or_zero")


def _inverse_root(x: Any) -> Any:
    return _inverse(x.call("sqrt"))


def _share_of_lead(lead: Any) -> Any:
    """Return 1 for the argument that `max` or `min` picks, 0 for the other, and 1/2 at a tie."""
    return (1 + lead.call("sign")) / 2


def _power_by_base(y: Any, a: Any, b: Any) -> Any:
    if b.constant is not None and b.constant >= 1:
        return b * a ** (b - 1)
    slope = b * y * _inverse(a)
    # At a = 0 that is 0, but a swept power of 1 must have the slope that the plain study has.
    return slope + a.call("==", 0) * b.call("==", 1) if b.is_swept else slope


def _power_by_exponent(y: Any, a: Any, b: Any) -> Any:
    # At a = 0 the limit is 0, and below it b can only be a whole number.
    return y * (a.call("abs") + a.call("==", 0)).call("log")


def _special(name: str) -> Formula:
    def function(x: Any) -> Any:
        import scipy.special  # slow to import, and seldom needed

        return getattr(scipy.special, name)(x)

    return function


def _elementary(
    names: str,
    on_arrays: Formula,
    slope: Formula,
    is_rough: Callable[..., bool],
    bounds: Bounds | None = None,
) -> dict[str, Rule]:
    """Return the entry for a function of one argument that `jit.elementary` approximates."""
    name, *aliases = names.split()
    return {name: Rule(_function(name, *aliases), on_arrays, name, (slope,), is_rough, bounds)}


def _comparison(symbol: str, holds: Formula, sign: str) -> dict[str, Rule]:
    """Return the entry for a comparison. A trial that failed is NaN, and not "false"."""

    def on_arrays(a: Any, b: Any) -> Any:
        return np.where(np.isnan(a) | np.isnan(b), np.nan, holds(a, b))

    def vector(a: Any, b: Any) -> Any:
        return (a.is_nan() | b.is_nan()).select(math.nan, a.compare(symbol, b).select(1.0, 0.0))

    spelling = Spelling(f"{{}} {symbol} {{}}", (), COMPARISON, (SUM, SUM), sign)
    return {symbol: Rule(spelling, on_arrays, vector, (_flat, _flat), _rough, (0.0, 1.0))}


_WITHIN_ONE = (-1 + 1e-15, 1 - 1e-15)
_ERF_AT_ZERO = 2 / math.sqrt(math.pi)  # its slope
_LOG_2, _LOG_10 = 0.6931471805599453, 2.302585092994046
_SIGN = Rule(
    _function("sign", "sgn"),
    lambda x: np.where(x == 0, x, np.sign(x)),
    lambda x: (x > 0.0).select(1.0, (x < 0.0).select(-1.0, x)),
    (_flat,),
    _rough,
    (-1.0, 1.0),
)

OPERATIONS: dict[str, Rule] = {
    "+": Rule(
        _infix("{} + {}", SUM),
        np.add,
        operator.add,
        (lambda y, a, b: 1, lambda y, a, b: 1),
        _smooth,
    ),
    "-": Rule(
        _infix("{} - {}", SUM),
        np.subtract,
        operator.sub,
        (lambda y, a, b: 1, lambda y, a, b: -1),
        _smooth,
    ),
    "*": Rule(
        _infix("{}*{}", PRODUCT),
        np.multiply,
        operator.mul,
        (lambda y, a, b: b, lambda y, a, b: a),
        _smooth,
    ),
    "/": Rule(
        _infix("{}/{}", PRODUCT),
        np.divide,
        operator.truediv,
        (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
        _smooth,
    ),
    "^": Rule(
        Spelling("{}^{}", ("pow",), POWER, (ATOM, POWER)),
        np.power,
        "power",
        (_power_by_base, _power_by_exponent),
        _is_rough_power,
    ),
    "negative": Rule(
        Spelling("-{}", (), SIGN, (POWER,)), np.negative, operator.neg, (lambda y, x: -1,), _smooth
    ),
    **_comparison("<", operator.lt, "<"),
    **_comparison("<=", operator.le, "≤"),
    **_comparison(">", operator.gt, ">"),
    **_comparison(">=", operator.ge, "≥"),
    **_comparison("==", operator.eq, "="),
    **_comparison("!=", operator.ne, "≠"),
    **_elementary("exp", np.exp, lambda y, x: y, _smooth, (ABOVE_ZERO, math.inf)),
    **_elementary("expm1", np.expm1, lambda y, x: x.call("exp"), _smooth),
    **_elementary("log ln", np.log, lambda y, x: 1 / x, _smooth),
    **_elementary("log1p", np.log1p, lambda y, x: 1 / (1 + x), _smooth),
    **_elementary("log2", np.log2, lambda y, x: 1 / _LOG_2 / x, _smooth),
    **_elementary("log10", np.log10, lambda y, x: 1 / _LOG_10 / x, _smooth),
    "sqrt": Rule(
        _function("sqrt"),
        np.sqrt,
        lambda x: x.intrinsic("sqrt"),
        (lambda y, x: 0.5 * _inverse(y),),
        _rough_at(0),
    ),
    **_elementary("sin", np.sin, lambda y, x: x.call("cos"), _smooth, (-1.0, 1.0)),
    **_elementary("cos", np.cos, lambda y, x: -x.call("sin"), _smooth, (-1.0, 1.0)),
    **_elementary("tan", np.tan, lambda y, x: 1 + y * y, _smooth),
    **_elementary(
        "asin arcsin", np.arcsin, lambda y, x: _inverse_root((1 - x) * (1 + x)), _rough_at(-1, 1)
    ),
    **_elementary(
        "acos arccos", np.arccos, lambda y, x: -_inverse_root((1 - x) * (1 + x)), _rough_at(-1, 1)
    ),
    **_elementary(
        "atan arctan", np.arctan, lambda y, x: 1 / (1 + x * x), _smooth, (-math.pi / 2, math.pi / 2)
    ),
    **_elementary("sinh", np.sinh, lambda y, x: x.call("cosh"), _smooth),
    **_elementary("cosh", np.cosh, lambda y, x: x.call("sinh"), _smooth, (1.0, math.inf)),
    **_elementary("tanh", np.tanh, lambda y, x: 1 - y * y, _smooth, _WITHIN_ONE),
    **_elementary("asinh arcsinh", np.arcsinh, lambda y, x: 1 / (x * x + 1).call("sqrt"), _smooth),
    **_elementary(
        "acosh arccosh", np.arccosh, lambda y, x: _inverse_root((x - 1) * (x + 1)), _rough_at(1)
    ),
    **_elementary("atanh arctanh", np.arctanh, lambda y, x: 1 / ((1 - x) * (1 + x)), _smooth),
    **_elementary(
        "erf",
        _special("erf"),
        lambda y, x: _ERF_AT_ZERO * (-(x * x)).call("exp"),
        _smooth,
        _WITHIN_ONE,
    ),
    **_elementary(
        "erfc",
        _special("erfc"),
        lambda y, x: -_ERF_AT_ZERO * (-(x * x)).call("exp"),
        _smooth,
        (ABOVE_ZERO, 2.0),
    ),
    "abs": Rule(
        _function("abs", "Abs"), np.abs, operator.abs, (lambda y, x: x.call("sign"),), _rough_at(0)
    ),
    "sign": _SIGN,
    # In a tangent, this is the sign that tells the side of a corner. A run watches it for ties.
    "side": _SIGN._replace(spelling=Spelling(_SIGN.spelling.printed)),
    "floor": Rule(_function("floor"), np.floor, lambda x: x.intrinsic("floor"), (_flat,), _rough),
    "ceil": Rule(_function("ceil"), np.ceil, lambda x: x.intrinsic("ceil"), (_flat,), _rough),
    # Of 0.0 and -0.0, np.maximum's choice depends on the processor.
    "max": Rule(
        _function("max", "maximum", arguments=2),
        lambda a, b: np.where((a > b) | np.isnan(a), a, b),
        lambda a, b: ((a > b) | a.is_nan()).select(a, b),
        (lambda y, a, b: _share_of_lead(a - b), lambda y, a, b: _share_of_lead(b - a)),
        _rough,
    ),
    "min": Rule(
        _function("min", "minimum", arguments=2),
        lambda a, b: np.where((a < b) | np.isnan(a), a, b),
        lambda a, b: ((a < b) | a.is_nan()).select(a, b),
        (lambda y, a, b: _share_of_lead(b - a), lambda y, a, b: _share_of_lead(a - b)),
        _rough,
    ),
    "atan2": Rule(
        _function("atan2", "arctan2", arguments=2),
        np.arctan2,
        "atan2",
        (lambda y, a, b: b * _inverse(a * a + b * b), lambda y, a, b: -a * _inverse(a * a + b * b)),
        lambda a, b: a.low <= 0 <= a.high and b.low <= 0,  # it jumps across the negative x axis
        (-math.pi, math.pi),
    ),
    # Only slopes hold this, so it has no name in a study.
    "inverse_or_zero": Rule(
        Spelling("inverse_or_zero({})"),
        lambda x: np.where(x == 0, 0.0, np.divide(1.0, x)),
        lambda x: x.compare("==", 0.0).select(0.0, 1.0 / x),
        (lambda y, x: (-y, y),),
        _smooth,  # like a quotient, and the function whose slope it is counts as rough already
    ),
    # This is 0, and no jump. It tells the watch for ties how fast a radicand grows beside its zero.
    "tip": Rule(
        Spelling("tip({}, {})"),
        lambda x, curvature: np.where(np.isnan(x), x, np.zeros_like(curvature)),
        lambda x, curvature: x.is_nan().select(x, 0.0),
        (lambda *_: 0.0,) * 2,
        _smooth,
    ),
    # Unlike holds*value, this is 0 where the value is not wanted, even if that is NaN.
    "only_if": Rule(
        Spelling("where({}, {}, 0)"),
        lambda holds, value: np.where(holds == 1, value, holds),
        lambda holds, value: holds.compare("==", 1.0).select(value, holds),
        (_flat, lambda y, holds, value: holds),
        _smooth,  # its condition is a comparison, which counts as rough
    ),
}

ON_ARRAYS = {op: rule.on_arrays for op, rule in OPERATIONS.items()}
COMPARISONS = [op for op, rule in OPERATIONS.items() if rule.spelling.precedence == COMPARISON]
UNARY_FUNCTIONS = [op for op, x in OPERATIONS.items() if x.spelling.names and len(x.slopes) == 1]
APPROXIMATED = {op for op, rule in OPERATIONS.items() if isinstance(rule.vector, str)}


def is_jump(op: str) -> bool:
    """Return whether the operation is constant between its jumps."""
    return all(slope is _flat for slope in OPERATIONS[op].slopes)


def on_constants(op: str, *values: float) -> float:
    """Return the correctly rounded value or, if it is not finite, a kernel's infinity or NaN."""
    try:
        result = getattr(math, "pow" if op == "^" else op)(*values) if op in APPROXIMATED else None
    except (ArithmeticError, ValueError):
        result = None
    if result is None:
        with np.errstate(all="ignore"):
            return float(ON_ARRAYS[op](*values))
    if all(0 < abs(x) < math.inf for x in values):
        return correctly_rounded(op, *values)
    # At 0 and the infinities a value is exact, unless it is a multiple of pi/4.
    if op in ("acos", "atan", "atan2") and abs(result) > 0:
        return round(result / (math.pi / 4)) * (math.pi / 4)
    return float(result)


_DIGITS = 50
_EXACT_POWER_BITS = 5000  # a longer power takes long, and is never halfway between two doubles
# Beyond this size of argument, these functions have either reached their limit or overflowed.
_SATURATING, _SATURATED = ("expm1", "tanh", "erf", "erfc"), 800.0

# The usual functions are in the standard library, which saves most studies an import of mpmath.
_IN_DECIMAL: dict[str, Callable[..., decimal.Decimal]] = {
    "^": decimal.Context.power,
    "exp": decimal.Context.exp,
    "log": decimal.Context.ln,
    "log10": decimal.Context.log10,
    "log2": lambda context, x: context.divide(context.ln(x), context.ln(2)),
}
_mpmath_lock = threading.Lock()  # it changes its precision and its caches as it works


def correctly_rounded(operation: str, *values: float) -> float:
    """Return a real, finite value of a function, for finite arguments that are not 0."""
    if operation == "^" and values[1].is_integer():
        base, exponent = Fraction(values[0]), int(values[1])
        bits = max(base.numerator.bit_length(), base.denominator.bit_length())
        if abs(exponent) * bits <= _EXACT_POWER_BITS:
            return float(base**exponent)
    if operation in _IN_DECIMAL:
        context = decimal.Context(_DIGITS, decimal.ROUND_HALF_EVEN, -9999, 9999, traps=[])
        arguments = map(context.create_decimal_from_float, values)
        return float(_IN_DECIMAL[operation](context, *arguments))
    if operation in _SATURATING:
        values = (max(-_SATURATED, min(values[0], _SATURATED)),)
    with _mpmath_lock:
        context = _mpmath()
        return float(context.nstr(getattr(context, operation)(*values), _DIGITS))


@functools.cache
def _mpmath() -> Any:
    import mpmath

    context = mpmath.mp.clone()  # the user's own precision stays as it is
    context.dps = _DIGITS
    return context
