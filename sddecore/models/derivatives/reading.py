"""Reads `diff` and `lyapunov`, and gives a model the tangents that its results need."""

import functools
import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import cast

from sddecore.errors import InputError, shown, suggestion
from sddecore.expressions.delays import NEGLIGIBLE
from sddecore.expressions.graph import Expr, Fold, Number, leaves
from sddecore.expressions.kinds import CHANGING, MustBeConstant
from sddecore.expressions.leaves import Coupled, Lyapunov, State, StateAt, Tangent
from sddecore.expressions.parser import Call, Name, spelt_out
from sddecore.expressions.printer import to_text
from sddecore.expressions.scope import Scope
from sddecore.models.derivatives.linearising import PERTURBATION, Linearisation
from sddecore.models.derivatives.variations import EdgeSum, TangentRow, Variations
from sddecore.models.naming import Shift
from sddecore.models.reader import ReadModel

MAX_TANGENTS = 10_000
_IN_RESULTS = (*CHANGING, "path", "sum")


def scope_of_results(model: ReadModel) -> Scope:
    """Return the model's names, with `diff` and `lyapunov`, for payoffs and outputs."""
    scope = model.scope
    scope.forms = {
        "diff": functools.partial(_diff, model),
        "lyapunov": functools.partial(_lyapunov, model),
    }
    return scope


def with_derivatives(model: ReadModel, results: Iterable[Expr]) -> ReadModel:
    """Return the model with the tangents that these payoffs or outputs read, if they read any."""
    variations = _variations(model, list(results))
    if not (variations.rows or variations.sums):
        return model
    return replace(
        model,
        equation=replace(model.equation, variations=variations),
        canonical=model.canonical | {"derivatives": _digest(variations)},
    )


def _linearisation(model: ReadModel, by: str) -> Linearisation:
    if by not in model.derived:
        try:
            model.derived[by] = Linearisation(model, by)
        except InputError as error:
            raise _reworded(error, by) from None
    return cast(Linearisation, model.derived[by])


def _reworded(error: InputError, by: str) -> InputError:
    if not (isinstance(error, MustBeConstant) and error.name == Shift(by).label):
        return error
    return InputError(
        f"there is no derivative by {by}, because {str(error).partition(' cannot depend')[0]} "
        "must be a constant, and depends on it. Give that a parameter of its own."
    )


def _parameter(model: ReadModel, written: Expr) -> str:
    names = {spelt_out(name): name for name in model.names.parameters}
    if isinstance(written, Name) and spelt_out(written.name) in names:
        return spelt_out(written.name)
    text = to_text(written)
    advice = suggestion(text, names.values())
    if isinstance(model.scope.known.get(spelt_out(text)), State):
        advice = f"For the start of {text}, name that as a parameter, and use it in the history."
    raise InputError(f"{shown(text)} is not an entry of model.parameters, as diff needs. {advice}")


def _diff(model: ReadModel, call: Call, bound: Mapping[str, Expr]) -> Expr:
    if len(call.args) != 2:
        raise InputError("diff takes two or three arguments: diff(f, p), or diff(f, p, width).")
    tangents = _linearisation(model, _parameter(model, call.args[1]))
    scope = tangents.model.scope.including(bound)
    scope.forms = dict.fromkeys(("diff", "lyapunov"), functools.partial(_nested, tangents.by))
    try:
        result = tangents.of_result(scope.resolve(call.args[0], _IN_RESULTS))
    except InputError as error:
        raise _reworded(error, tangents.by) from None
    _variations(model, [result])  # so that a refusal names this result
    return result


def _nested(by: str, call: Call, bound: Mapping[str, Expr]) -> Expr:
    raise InputError(
        f"a derivative along a path cannot hold {call.name}. Give the outer one a width, as in "
        f"diff({call.name}(...), {by}, width)."
    )


def _lyapunov(model: ReadModel, call: Call, bound: Mapping[str, Expr]) -> Expr:
    if len(call.args) != 1:
        raise InputError("lyapunov takes one argument, the time from which it measures growth.")
    start, end_time = model.scope.resolve(call.args[0]), model.equation.end_time
    assert isinstance(start, Number)
    if not 0 <= start.value < end_time * (1 - 8 * NEGLIGIBLE):
        raise InputError(
            f"lyapunov(from) has from = {start.value:g}, which is outside the run. "
            f"Use 0 <= from < end_time = {end_time:g}."
        )
    _linearisation(model, PERTURBATION).check_stops()
    _variations(model, [result := Lyapunov(start.value)])
    return result


def _variations(model: ReadModel, results: list[Expr]) -> Variations:
    """Return the tangents that the results read, with those that these read in turn."""
    rows: dict[Tangent, TangentRow] = {}
    sums: dict[Tangent, tuple[EdgeSum, ...]] = {}
    if leaves(results, Lyapunov, inside=True):
        states = map(State, range(model.equation.dimension))
        results = [*results, *(Tangent(x, PERTURBATION) for x in states)]
    while results:
        wanted, results = leaves(results, Tangent, inside=True), []
        for tangent in wanted:
            read, tangents = tangent.inner, _linearisation(model, tangent.by)
            own = Tangent(State(read.fields[0]), tangent.by)
            if isinstance(read, Coupled) and tangent not in sums:
                sums[tangent] = tangents.sums(read.index)
                results += [part.term for part in sums[tangent]]
            elif isinstance(read, State | StateAt) and own not in rows:
                rows[own] = tangents.row(read.component)
                results += rows[own].expressions
    if len(rows) > MAX_TANGENTS:
        raise InputError(f"the derivatives need over {MAX_TANGENTS:,} further states. Take fewer.")

    def place(tangent: Tangent) -> tuple[str, int]:
        return tangent.by, tangent.inner.fields[0]

    return Variations(
        {x: rows[x] for x in sorted(rows, key=place)}, {x: sums[x] for x in sorted(sums, key=place)}
    )


def _digest(variations: Variations) -> str:
    """Two models may have the same numbers, and yet have a parameter in different places."""

    def visit(expr: Expr, args: list[str]) -> str:
        fields = [expr.op, *args] if args else [_field(x) for x in expr.fields]
        return hashlib.sha256(" ".join([type(expr).__name__, *fields]).encode()).hexdigest()

    def _field(value: object) -> str:
        return digest(value) if isinstance(value, Expr) else spelt_out(repr(value))

    digest = Fold(visit)
    parts = [*variations.rows, *variations.sums, *variations.expressions]
    return hashlib.sha256(" ".join(map(digest, parts)).encode()).hexdigest()
