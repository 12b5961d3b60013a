"""Runs numpy's ufuncs and some of its other functions on the stand-ins, and refuses the rest."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sddecore.expressions.graph import ZERO
from sddecore.models.tracing.elementwise import RULES
from sddecore.models.tracing.interpolation import as_input
from sddecore.models.tracing.values import (
    BOOLEAN_SUM,
    FLOAT,
    READ_ONLY,
    Traced,
    TracedArray,
    Untraceable,
    check_dtype,
    compute,
    is_condition,
    objects,
    tree_of,
    unsupported,
    wrapped,
)

_IDENTITIES = {"add": 0, "multiply": 1, "logical_and": True, "logical_or": False}


@functools.cache
def entrywise(name: str, arguments: int) -> Any:
    identity = {"identity": _IDENTITIES.get(name)} if arguments == 2 else {}
    return np.frompyfunc(functools.partial(compute, name), arguments, 1, **identity)


def run_ufunc(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    name = ufunc.__name__
    if name not in RULES and name != "matmul":
        raise unsupported(f"the function {name}")
    if not isinstance(options.get("where", True), bool):
        raise unsupported(f"np.{name} with where=")
    if not name.startswith("logical"):
        check_dtype(options.get("dtype"))
    (target,) = inputs[:1] if method == "at" else options.get("out", (None,))
    if target is not None:
        if not (isinstance(target, np.ndarray) and target.dtype == object):
            raise Untraceable(FLOAT)
        if not target.flags.writeable:
            raise Untraceable(READ_ONLY)
    # The second input of these two methods holds indices.
    operands = [
        x if i == 1 and method in ("at", "reduceat") else objects(x) for i, x in enumerate(inputs)
    ]
    if name == "add" and method in ("reduce", "accumulate", "reduceat"):  # it counts conditions
        operands[0] = objects(entrywise("multiply", 2)(operands[0], 1.0))
    kept = {x: options[x] for x in ("axis", "keepdims", "initial") if x in options}
    if name == "matmul":
        result = matmul(*operands)
    else:
        result = getattr(entrywise(name, ufunc.nin), method)(*operands, **kept)
    if target is None or method == "at":
        return wrapped(result)
    objects(target)[...] = objects(result)
    return target


def matmul(a: Any, b: Any) -> Any:
    """Multiply matrices, passing over zeros, so that a banded one costs what its band does."""
    if not (a.ndim in (1, 2) and b.ndim in (1, 2) and a.shape[-1] == len(b)):
        return np.matmul(a, b)
    if all(map(is_condition, a.flat)) and all(map(is_condition, b.flat)):
        raise Untraceable(BOOLEAN_SUM)

    def nonzero(line: Any) -> dict[int, Any]:
        return {k: tree_of(x) for k, x in enumerate(line) if type(x) not in (int, float) or x}

    rows, columns = map(nonzero, np.atleast_2d(a)), [*map(nonzero, np.atleast_2d(b.T))]
    product = [
        Traced(sum((x * column[k] for k, x in row.items() if k in column), ZERO))
        for row in rows
        for column in columns
    ]
    return objects(product).reshape(a.shape[:-1] + b.shape[1:])[()]


# These only move, add and multiply entries, so numpy's own code does them on arrays of objects.
_ON_OBJECTS = """
    append array_split atleast_1d atleast_2d average block broadcast_arrays broadcast_to
    column_stack concatenate convolve copy copyto correlate cross delete diag diagflat diagonal
    diff einsum empty_like expand_dims fill_diagonal flip fliplr flipud full_like hstack inner
    insert kron meshgrid moveaxis ndim ones_like outer pad polyval ravel repeat reshape roll
    shape size split squeeze stack swapaxes take tensordot tile trace transpose trapezoid tril
    triu vdot vstack zeros_like
""".split()  # noqa: SIM905
_AS_METHODS = "all amax amin any cumprod cumsum max mean min prod std sum var".split()  # noqa: SIM905
_CREATORS = ("array", "asarray", "empty", "eye", "full", "identity", "ones", "zeros")  # like=x


def run_function(function: Callable[..., Any], args: Any, options: dict[str, Any]) -> Any:
    module, name = function.__module__.removeprefix("numpy"), function.__name__
    if (module + "." + name) in _REWRITTEN:
        return wrapped(_REWRITTEN[module + "." + name](*args, **options))
    if module or name not in (*_ON_OBJECTS, *_AS_METHODS, *_CREATORS):
        raise unsupported(f"np{module}.{name}")
    if name in _AS_METHODS:
        method = name.replace("amax", "max").replace("amin", "min")
        return getattr(_array(args[0]), method)(*args[1:], **options)
    check_dtype(options.get("dtype"))
    options = {key: _untraced(value) for key, value in options.items()}
    if name in _CREATORS or "dtype" in options:
        options["dtype"] = object
    return wrapped(function(*_untraced(args), **options))


def _untraced(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_untraced, value))
    return objects(value) if isinstance(value, Traced | TracedArray) else value


def _array(value: Any) -> Any:
    return objects(value).view(TracedArray)


def _where(condition: Any, *branches: Any) -> Any:
    if len(branches) != 2:
        raise unsupported("np.where with one argument")
    return entrywise("where", 3)(*map(objects, (condition, *branches)))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    pairs = reversed(list(zip(condlist, choicelist, strict=True)))
    return functools.reduce(lambda otherwise, pair: _where(*pair, otherwise), pairs, default)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low = next(x for x in (a_min, min, -np.inf) if x is not None)
    high = next(x for x in (a_max, max, np.inf) if x is not None)
    return entrywise("clip", 3)(*map(objects, (a, low, high)))


def _dot(a: Any, b: Any) -> Any:
    a, b = objects(a), objects(b)
    return matmul(a, b) if {a.ndim, b.ndim} <= {1, 2} else np.dot(a, b)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = _array(x)
    if ord is None or (ord == 2 and (x.ndim == 1 or isinstance(axis, int))):
        return np.sqrt((x * x).sum(axis, keepdims=keepdims))
    raise unsupported(f"np.linalg.norm with ord={ord}")


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    """Return an input, or else a sum of ramps, one between each pair of points."""
    if (measured := as_input(x, xp, fp)) is not None:
        return measured
    result = fp[0] + 0 * _array(x)
    for (start, low), (stop, high) in itertools.pairwise(zip(map(float, xp), fp, strict=True)):
        if not start < stop:
            raise unsupported("np.interp with points that do not increase")
        result = result + (high - low) / (stop - start) * (wrapped(_clip(x, start, stop)) - start)
    return result


_REWRITTEN: dict[str, Callable[..., Any]] = {
    ".where": _where,
    ".select": _select,
    ".clip": _clip,
    ".dot": _dot,
    ".interp": _interp,
    ".linalg.norm": _norm,
}
