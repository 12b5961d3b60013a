"""Holds the stand-ins for a number and an array, which record what is done to them or refuse it."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable, Collection
from typing import Any, NoReturn

import numpy as np

from sddecore.arrays import Array
from sddecore.errors import shown
from sddecore.expressions.graph import Expr, Number, number
from sddecore.expressions.parser import COMPLEX, Call, Name
from sddecore.models.tracing.elementwise import BITWISE, GIVE_CONDITIONS, KEEP_CONDITIONS, RULES


class Untraceable(BaseException):
    """Not an Exception, so that `except Exception` in the function cannot hide it."""


LIKE = "np.zeros_like(x), np.zeros(shape, like=x) or np.array([...], like=x)"

BRANCH = (
    "it branches on t, the state or a named value, which are not known yet. In place of if, "
    "and, or, max and min, write np.where(condition, a, b), &, |, np.maximum and np.minimum. "
    "An array that holds such values and is compared must come from np.array([...], like=x)."
)
FLOAT = (
    "it needs t, the state or a named value as a float: in float(), a function of math, or an "
    "assignment into an array of floats. Write np.sin for math.sin, and make the arrays that "
    f"you fill with {LIKE}."
)
INTEGER = (
    "it needs t, the state or a named value as an integer, index or key. Select with "
    "np.where(condition, a, b), round with np.floor, and keep counts in Python variables."
)
BOOLEAN_SUM = (
    "it adds or subtracts two conditions, which numpy and Python do differently. Write a | b "
    "for either, or 1.0*a + b for a count."
)
BITWISE_ON_NUMBER = (
    "it applies &, |, ^ or ~ to a number. Put each comparison in brackets, as in "
    "(x > 0) & (x < 1), and write ** for a power."
)
READ_ONLY = "it changes x in place. Change a copy: y = x.copy()."
NOT_A_STATE = (
    "it calls something that is not the state. Only x, its entries and its slices can be "
    "delayed: write np.sin(x(t - 1)), not np.sin(x)(t - 1), and a*(b) for a product."
)


def unsupported(name: str) -> Untraceable:
    return Untraceable(
        f"{name} is not supported on t or the state. Write it with arithmetic, @, np.where, "
        "np.maximum, np.sum and the elementary functions. To solve with a constant matrix, "
        "multiply by its inverse."
    )


# The traced forms of numpy's ufuncs and functions. They are built on the stand-ins, so whoever
# starts a trace registers them.
HANDLERS: dict[str, Callable[..., Any]] = {}


class _Recorded:
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return HANDLERS["ufunc"](ufunc, method, inputs, options)

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        return HANDLERS["function"](function, args, options)

    def __call__(self, time: Any) -> Any:
        """Return the state at an earlier time, entry by entry."""
        return wrapped(np.frompyfunc(_delayed, 2, 1)(objects(self), objects(time)))


class Traced(_Recorded):
    def __init__(self, tree: Expr, *, is_condition: bool = False, is_state: bool = False) -> None:
        self.tree, self.is_condition, self.is_state = tree, is_condition, is_state

    def _known(self, refusal: str) -> float:
        if not isinstance(self.tree, Number):
            raise Untraceable(refusal)
        return self.tree.value

    def __bool__(self) -> bool:
        return bool(self._known(BRANCH))

    def __float__(self) -> float:
        return self._known(FLOAT)

    def _as_integer(self, *_: Any) -> NoReturn:
        raise Untraceable(INTEGER)

    __int__ = __index__ = __round__ = __trunc__ = __hash__ = _as_integer

    def __getattr__(self, name: str) -> Any:
        if name in ("astype", "clip", "copy", "max", "mean", "min", "reshape", "sum"):
            return getattr(objects(self).view(TracedArray), name)
        if name in RULES:  # on an array of objects, np.sin(a) calls the method sin of each
            return functools.partial(compute, name, self)
        raise AttributeError(f"a traced number has no attribute {name!r}")

    def __deepcopy__(self, _: Any) -> Traced:
        return self

    def __repr__(self) -> str:
        return "<traced number>"


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Traced, *others: Any) -> Any:
        operands = (*others, self) if reflected else (self, *others)
        if all(isinstance(x, Traced | float | numbers.Number | np.bool_) for x in others):
            return compute(name, *operands)
        if isinstance(others[0], np.ndarray | list | tuple):
            return getattr(np, name)(*operands)
        return NotImplemented

    return method


for _method, _name in {
    **{"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"},
    **{"floordiv": "floor_divide", "mod": "remainder"},
    **{"and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor"},
}.items():
    setattr(Traced, f"__{_method}__", _operator(_name))
    setattr(Traced, f"__r{_method}__", _operator(_name, reflected=True))
for _method, _name in {
    **{"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"},
    **{"eq": "equal", "ne": "not_equal", "floor": "floor", "ceil": "ceil"},
    **{"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert"},
}.items():
    setattr(Traced, f"__{_method}__", _operator(_name))


class TracedArray(_Recorded, np.ndarray[Any, Any]):
    """Its entries are Traced or plain numbers. Views, shapes and indexing are numpy's own."""

    def __bool__(self) -> bool:
        if self.size != 1:
            raise Untraceable(BRANCH)
        return bool(self.item())

    def __float__(self) -> float:
        if self.size != 1:
            raise Untraceable(FLOAT)
        return float(self.item())

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(_checked_index(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        if not self.flags.writeable:
            raise Untraceable(READ_ONLY)
        # numpy would store the array itself in one entry, and later changes to it would show.
        is_one = isinstance(value, np.ndarray) and value.size == 1
        super().__setitem__(_checked_index(key), value.item() if is_one else value)

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        if np.dtype(dtype) == bool:
            return np.not_equal(self, 0)
        if not all(map(is_condition, self.flat)):
            check_dtype(dtype)
        return np.multiply(self, 1.0)


def _checked_index(key: Any) -> Any:
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, _Recorded):
            raise Untraceable(INTEGER)
    return key


def check_dtype(dtype: Any) -> None:
    if dtype is not None and np.dtype(dtype) not in (np.float64, object):
        raise Untraceable(f"it converts the state to {np.dtype(dtype)}. Leave out the dtype.")


def objects(value: Any) -> Array:
    """Return a plain array of objects. For a TracedArray it is a view."""
    if isinstance(value, np.ma.MaskedArray):
        raise unsupported("a masked array")
    return np.asarray(value, dtype=object)


def wrapped(result: Any) -> Any:
    if isinstance(result, list | tuple):
        return type(result)(map(wrapped, result))
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(TracedArray)
    return result


def tree_of(entry: object) -> Expr:
    if isinstance(entry, Traced):
        return entry.tree
    if isinstance(entry, np.ndarray) and entry.size == 1:
        return tree_of(entry.item())
    if isinstance(entry, float | numbers.Real | np.bool_):
        return number(float(entry))
    mend = COMPLEX if isinstance(entry, numbers.Complex) else "Give each entry one."
    raise Untraceable(f"it has {shown(entry)} in place of a real number. {mend}")


def is_condition(entry: object) -> bool:
    return entry.is_condition if isinstance(entry, Traced) else isinstance(entry, bool | np.bool_)


def compute(name: str, *entries: object) -> Traced:
    """Apply one of the RULES to single numbers."""
    trees = [tree_of(entry) for entry in entries]
    of_conditions = all(map(is_condition, entries))
    if of_conditions and name in ("add", "subtract"):
        raise Untraceable(BOOLEAN_SUM)
    if name in BITWISE and not of_conditions:
        raise Untraceable(BITWISE_ON_NUMBER)
    gives_condition = name in GIVE_CONDITIONS or (of_conditions and name in KEEP_CONDITIONS)
    return Traced(RULES[name](*trees), is_condition=gives_condition)


def _delayed(entry: object, time: object) -> Traced:
    if not (isinstance(entry, Traced) and entry.is_state and isinstance(entry.tree, Name)):
        raise Untraceable(NOT_A_STATE)
    return Traced(Call(entry.tree.name, (tree_of(time),)))


def traced_state(names: Collection[str]) -> TracedArray:
    state = objects([Traced(Name(name), is_state=True) for name in names])
    state.flags.writeable = False
    return state.view(TracedArray)
