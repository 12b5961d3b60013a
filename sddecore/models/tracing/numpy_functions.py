"""The numpy functions, other than ufuncs, that work on the stand-ins. Any other is refused."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from sddecore.models.tracing.interpolation import as_input
from sddecore.models.tracing.refusals import unsupported
from sddecore.models.tracing.ufuncs import entrywise, matmul
from sddecore.models.tracing.values import Traced, TracedArray, check_dtype, objects, wrapped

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
    """An input, or else a sum of ramps, one between each pair of points."""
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
