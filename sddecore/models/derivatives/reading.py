"""Reads `diff` and `lyapunov`, and gives a model the tangents that its results need."""

import functools
import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, cast

from sddecore.errors import InputError, blame, shown, suggestion
from sddecore.expressions.delays import NEGLIGIBLE
from sddecore.expressions.graph import Expr, Fold, Number, leaves, walk
from sddecore.expressions.kinds import CHANGING, MustBeConstant
from sddecore.expressions.leaves import (
    Coupled,
    EventFirst,
    Lyapunov,
    Shifted,
    State,
    StateAt,
    Tangent,
    is_delayed,
)
from sddecore.expressions.parser import Call, Name, spelt_out
from sddecore.expressions.printer import to_text
from sddecore.expressions.scope import Scope
from sddecore.expressions.ties import may_tie
from sddecore.models.derivatives.linearising import PERTURBATION, Linearisation
from sddecore.models.derivatives.variations import EdgeSum, TangentRow, Variations
from sddecore.models.naming import Shift
from sddecore.models.reader import ReadModel

MAX_TANGENTS, MAX_COPIES, MAX_NESTED_WIDTHS = 10_000, 256, 4
_LEAST_WIDTH = 2.0**-40  # of the parameter
_IN_RESULTS = (*CHANGING, "path", "sum")


Reader = Callable[[Expr, ReadModel], Expr]  # gives a syntax tree its meaning as a payoff


def scope_of_results(model: ReadModel, read_payoff: Reader | None = None) -> Scope:
    """Return the model's names with `diff` and `lyapunov`, for outputs or else for payoffs."""
    scope = model.scope
    scope.reads_dates = read_payoff is not None
    scope.forms = {
        "diff": functools.partial(_diff, model, read_payoff),
        "lyapunov": functools.partial(_lyapunov, model),
    }
    return scope


def at_firings(model: ReadModel, event: object) -> Scope:
    """Return the scope of a value at an event's firings, which a parameter of diff may not move."""
    scope = scope_of_results(model)

    def diff(call: Call, bound: Mapping[str, Expr]) -> Expr:
        result = _diff(model, None, call, bound)
        if isinstance(event, str) and spelt_out(event) in scope.events:
            index = scope.events.index(spelt_out(event))
            _linearisation(model, _parameter(model, call.args[1])).of_result(EventFirst(index))
        return result

    scope.forms = {**scope.forms, "diff": diff}
    return scope


def with_results(model: ReadModel, results: Iterable[Expr]) -> ReadModel:
    """Return the model with all that a run must add to it for these payoffs and outputs."""
    results = list(results)
    variations = _variations(model, results)
    wanted: dict[tuple[str, float], list[Expr]] = defaultdict(list)
    for leaf in (x for x in walk(results, inside=True) if isinstance(x, Shifted)):
        wanted[leaf.by, leaf.amount] += leaf.payoff
    neighbours = {x: with_results(_neighbour(model, *x), wanted[x]) for x in sorted(wanted)}
    model = model.following(results)
    if not (variations.rows or model.shifts) and may_tie(results):  # a neighbour is not watched
        model = replace(model, equation=replace(model.equation, may_tie=True))
    if not (variations.rows or variations.sums or neighbours):
        return model
    equation = replace(
        model.equation,
        variations=variations if variations.rows or variations.sums else None,
        neighbours={shift: x.equation for shift, x in neighbours.items()},
    )
    if equation.copies > MAX_COPIES:
        raise InputError(
            f"payoffs: the widths need over {MAX_COPIES} copies of the model. Use fewer."
        )
    digest = _digest(variations, [x.canonical | {"end_time": 0} for x in neighbours.values()])
    return replace(model, equation=equation, canonical=model.canonical | {"derivatives": digest})


def _linearisation(model: ReadModel, by: str) -> Linearisation:
    if by not in model.derived:
        try:
            model.derived[by] = Linearisation(model, by)
        except InputError as error:
            raise _reworded(error, by) from None
    return cast(Linearisation, model.derived[by])


def _reworded(error: InputError, by: str) -> InputError:
    at_rest = f"{Shift(by).label} = 0"  # is no point of the user's sweep
    if at_rest in (text := str(error)):
        error.args = (text.replace(f" where {at_rest}", "").replace(f" and {at_rest}", ""),)
    if not (isinstance(error, MustBeConstant) and error.name == Shift(by).label):
        return error
    return _no_derivative(by, str(error).partition(" cannot depend")[0].removesuffix(": this"))


def _no_derivative(by: str, place: str) -> InputError:
    return InputError(
        f"there is no derivative by {by}, because {place} must stay as it is, and depends on "
        f"{by}. Give that a parameter of its own."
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


def _diff(model: ReadModel, read: Reader | None, call: Call, bound: Mapping[str, Expr]) -> Expr:
    if len(call.args) not in (2, 3):
        raise InputError("diff takes two or three arguments: diff(f, p), or diff(f, p, width).")
    by = _parameter(model, call.args[1])
    if len(call.args) == 3:
        if read is None or bound:
            raise InputError(
                "diff with a width is known only at end_time, so it cannot stand in an output or "
                f"an integral. Put it outside, or sweep {by} over two values, which share noise."
            )
        return _difference(model, read, call.args[0], by, call.args[2])
    tangents = _linearisation(model, by)
    scope = tangents.model.scope.including(bound)
    scope.reads_dates = read is not None
    scope.forms = dict.fromkeys(("diff", "lyapunov"), functools.partial(_nested, tangents.by))
    try:
        result = tangents.of_result(scope.resolve(call.args[0], _IN_RESULTS))
    except InputError as error:
        raise _reworded(error, tangents.by) from None
    _variations(model, [result])  # so that a refusal names this result
    return result


def _difference(model: ReadModel, read: Reader, tree: Expr, by: str, written: Expr) -> Expr:
    with blame("the width", to_text(written)):
        width = model.scope.resolve(written).constant or 0.0
        if width <= 0:
            raise InputError("this is not positive. Use a value above 0.")
        if (
            width
            < _LEAST_WIDTH
            * abs(model.equation.across_trials().typical()(model.scope.known[by])).max()
        ):
            raise InputError(f"this is lost in rounding beside {by}. Use a wider one.")
    if len(model.shifts) >= MAX_NESTED_WIDTHS:
        raise InputError(f"widths nest more than {MAX_NESTED_WIDTHS} deep. Use fewer.")
    sides = []
    for amount in (width, -width):
        neighbour = _neighbour(model, by, amount)
        with _changed(by, amount):
            sides.append(Shifted(by, amount, (read(tree, neighbour),)))
            neighbour.following(sides[-1].payoff)
        model.names.scope.horizon.grid.checks.include(neighbour.names.scope.horizon.grid.checks)
    return (sides[0] - sides[1]) / (2 * width)


def _neighbour(model: ReadModel, by: str, amount: float) -> ReadModel:
    if (by, amount) not in model.derived:
        with _changed(by, amount):
            neighbour = model.shifted(Shift(by, amount))
        if neighbour.equation.end_time != model.equation.end_time:
            raise _no_derivative(by, "model.end_time")
        model.derived[by, amount] = neighbour
    return cast(ReadModel, model.derived[by, amount])


@contextmanager
def _changed(by: str, amount: float) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (f"with {by} changed by {amount:g}, {error}",)
        raise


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
    reads = tuple(x for x in leaves(results, Tangent, inside=True) if is_delayed(x.inner))
    if starts := tuple(x.start for x in leaves(results, Lyapunov, inside=True)):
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

    rows = {x: rows[x] for x in sorted(rows, key=place)}
    return Variations(rows, {x: sums[x] for x in sorted(sums, key=place)}, reads, starts)


def _digest(variations: Variations, neighbours: list[dict[str, Any]]) -> str:
    """Two models may have the same numbers, and yet have a parameter in different places."""

    def visit(expr: Expr, args: list[str]) -> str:
        op = "sign" if expr.op == "side" else expr.op  # as stores know it
        fields = [op, *args] if args else [_field(x) for x in expr.fields]
        return hashlib.sha256(" ".join([type(expr).__name__, *fields]).encode()).hexdigest()

    def _field(value: object) -> str:
        return digest(value) if isinstance(value, Expr) else spelt_out(repr(value))

    digest = Fold(visit)
    parts = [*variations.rows, *variations.sums, *variations.expressions]
    text = json.dumps([*map(digest, parts), *neighbours], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()
