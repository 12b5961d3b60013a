"""numpy's ufuncs on the stand-ins, with their reductions and matrix products."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from sddecore.expressions.graph import ZERO
from sddecore.models.tracing import refusals
from sddecore.models.tracing.elementwise import RULES
from sddecore.models.tracing.refusals import Untraceable, unsupported
from sddecore.models.tracing.values import (
    Traced,
    check_dtype,
    compute,
    is_condition,
    objects,
    tree_of,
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
            raise Untraceable(refusals.FLOAT)
        if not target.flags.writeable:
            raise Untraceable(refusals.READ_ONLY)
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
    """It passes over zeros, so a banded matrix costs what its band does."""
    if not (a.ndim in (1, 2) and b.ndim in (1, 2) and a.shape[-1] == len(b)):
        return np.matmul(a, b)
    if all(map(is_condition, a.flat)) and all(map(is_condition, b.flat)):
        raise Untraceable(refusals.BOOLEAN_SUM)

    def nonzero(line: Any) -> dict[int, Any]:
        return {k: tree_of(x) for k, x in enumerate(line) if type(x) not in (int, float) or x}

    rows, columns = map(nonzero, np.atleast_2d(a)), [*map(nonzero, np.atleast_2d(b.T))]
    product = [
        Traced(sum((x * column[k] for k, x in row.items() if k in column), ZERO))
        for row in rows
        for column in columns
    ]
    return objects(product).reshape(a.shape[:-1] + b.shape[1:])[()]
