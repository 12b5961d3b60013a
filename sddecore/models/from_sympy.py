"""`Model.from_sympy`: each expression becomes text, so the model is like any other."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sddecore.errors import InputError, shown, suggestion
from sddecore.expressions.graph import Expr, Fold, Number, Operation, walk
from sddecore.expressions.parser import MAX_LENGTH, Call, Name, spelt_out
from sddecore.expressions.printer import Printer
from sddecore.expressions.syntax import is_sympy, sympy_name, sympy_tree
from sddecore.models.assembly import model_table
from sddecore.models.reader import ReadModel, read_model
from sddecore.reading.checks import as_list, as_table, plain


def read_sympy(arguments: dict[str, Any]) -> ReadModel:
    given = arguments["state"]
    states = as_list(list(given) if getattr(given, "is_Matrix", False) else given, "state")
    names = [x if isinstance(x, str) else sympy_name(x) for x in states]
    time, declared = _time_name(states), set(names)
    events = arguments["events"].values() if isinstance(arguments["events"], Mapping) else ()
    sizes = [("random", x.get("random")) for x in events if isinstance(x, Mapping)]
    for key, entries in [*((x, arguments[x]) for x in ("parameters", "random")), *sizes]:
        if entries is not None:
            keys = dict.fromkeys(entries, 0) if isinstance(entries, Mapping) else None
            declared |= as_table(plain(keys or entries, key), key).keys()
    if time in declared:
        raise InputError(f"state = {shown(states)}: {time} is the time. Rename its other use.")
    known, known_states = set(map(spelt_out, [time, *declared])), set(map(spelt_out, names))

    def rebuilt(expr: Expr, args: list[Expr]) -> Expr:
        if isinstance(expr, Call):
            return Call(expr.name, tuple(args))
        return Operation(expr.op, tuple(args)) if args else expr

    def text(expr: Any) -> str | float:
        tree = sympy_tree(expr)
        # In text, e, pi and T have values of their own. A symbol of that name must not take them.
        for leaf in walk([tree]):
            if isinstance(leaf, Name) and spelt_out(leaf.name) not in known:
                raise InputError(
                    f"the symbol {leaf.name} has no value. Add it to parameters, or use a name "
                    f"that has one. {suggestion(leaf.name, sorted(declared))}"
                )
            if isinstance(leaf, Call) and spelt_out(leaf.name) not in known_states:
                raise InputError(f"{leaf.name}(...) is not a state. Add it to state.")
        if time != "t":
            tree = Fold[Expr](rebuilt, {Name(time): Name("t")})(tree)
        if (printer := Printer()).length(tree) > MAX_LENGTH:
            raise InputError(
                f"written out, the expression is longer than {MAX_LENGTH:,} characters. "
                "Name the constant parts that it repeats, as parameters."
            )
        return tree.value if isinstance(tree, Number) else printer(tree)

    def converted(value: Any, key: str) -> Any:
        if isinstance(value, Mapping):
            return {name: converted(entry, key) for name, entry in value.items()}
        if key == "correlation" and getattr(value, "is_Matrix", False):
            value = np.asarray(value).tolist()
        if key == "bounds" and is_sympy(value) and value.is_infinite and value.is_extended_real:
            return float(value)
        if isinstance(value, list | tuple):
            return [converted(entry, key) for entry in value]
        try:
            return text(value) if is_sympy(value) else value
        except InputError as error:
            raise InputError(f"{key}: {error}") from None

    table = model_table(arguments | {"state": names})
    return read_model({key: converted(value, key) for key, value in table.items()}, Path())


def _time_name(states: list[Any]) -> str:
    """Return the s of states given as x(s), and otherwise t."""
    times = {x.args for x in states if is_sympy(x) and x.args}
    if len(times) > 1 or any(len(args) > 1 or not args[0].is_Symbol for args in times):
        raise InputError(f"state = {shown(states)}: write each as x(t), with one symbol for time.")
    return sympy_name(times.pop()[0]) if times else "t"
