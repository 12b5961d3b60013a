"""What to try when trials diverge, fail or are tamed, or an event sticks or chatters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sddecore.arrays import Array
from sddecore.expressions.derivative import gradient
from sddecore.expressions.graph import ONE, Expr, Fold, Number, apply, leaves, number
from sddecore.expressions.kinds import kinds_in
from sddecore.expressions.leaves import TIME, State
from sddecore.expressions.printer import to_text
from sddecore.kernels.symptoms import SYMPTOMS, Symptom
from sddecore.kernels.trial import Failure
from sddecore.models.conditions import SIDES, comparisons_in, delayed_reads, present_components
from sddecore.models.equation import Equation
from sddecore.models.parts import Event
from sddecore.schemes.names import Scheme
from sddecore.schemes.rules import DRIFTS, EXPLICIT
from sddecore.wording import counted

_IMPLICIT = next(drift for drift in DRIFTS if drift.solves)
_HEUN = next(drift for drift in DRIFTS if drift.corrects)
_SHORTEN = "shorten the step until no trial diverges and the results stop changing"
_AFTER_FAILURE = {
    Failure.ADVANCED: "Keep each delay at zero or above, as in x(t - max(delay, 0)).",
    Failure.TOO_FAR_BACK: "Raise model.max_delay, and let the history reach that far back.",
    Failure.NOT_CONVERGED: (
        "Shorten the step, which must resolve any fast growth. The drift must also be finite and "
        "continuous where the state goes."
    ),
    Failure.NEGATIVE_RATE: "Keep each rate finite and at zero or above, as in max(rate, 0).",
    Failure.ENDLESS_EVENTS: (
        "Check that no event sets off itself or another at once. If a rate is that high, shorten "
        "the step."
    ),
    Failure.TOO_MANY_PENDING: "Give the event with `after` a larger max_pending.",
    Failure.NEGATIVE_DELAY: "Keep each event's delay at zero or above, as in max(delay, 0).",
}


def taming_advice(scheme: Scheme) -> str:
    others = " or ".join(str(replace(scheme, drift=drift)) for drift in (EXPLICIT, _IMPLICIT))
    return (
        "Taming cuts the drift's move in one step to a length of 1, in the model's own units, so "
        f"such results can be far off and still look converged. Use {others}, and {_SHORTEN}."
    )


def divergence_advice(scheme: Scheme, in_network: bool) -> str:
    other = ""
    if not (scheme.stepper.has_exponential or scheme.drift.reads_ahead):
        other = (
            " If the model oscillates, this scheme adds to its amplitude in every step, and "
            f"{replace(scheme, drift=_HEUN)} adds far less."
        )
    if not (in_network or scheme.stepper.has_exponential or scheme.drift.solves):
        other += f" If the drift is stiff, {replace(scheme, drift=_IMPLICIT)} allows longer steps."
    return (
        f"Against overflow, {_SHORTEN}.{other} A root or logarithm of a negative state is NaN at "
        "any step: guard it, as in sqrt(max(x, 0))."
    )


def failure_advice(cause: int) -> str:
    return _AFTER_FAILURE[Failure(cause)]


class _Threshold(NamedTuple):
    """A comparison that holds on one side of a level."""

    quantity: Expr
    level: Expr
    is_above: bool
    is_strict: bool


def _thresholds(equation: Equation, condition: Expr) -> list[_Threshold]:
    found, kinds = [], Fold(kinds_in)
    for comparison in (x for x in comparisons_in(equation, condition) if x.op in SIDES):
        (quantity, level), is_above = comparison.args, SIDES[comparison.op] < 0
        if not kinds(level) <= {"swept", "node"}:
            quantity, level, is_above = level, quantity, not is_above
        if quantity.op == "negative":
            quantity, level, is_above = -quantity, -level, not is_above
        if kinds(level) <= {"swept", "node"}:
            found.append(_Threshold(quantity, level, is_above, comparison.op in ("<", ">")))
    return found


def symptom_counts(symptoms: Array) -> Array:
    """Return how many trials show each symptom, as (event, symptom), from (trial, ..., event)."""
    by_trial = symptoms.reshape(len(symptoms), -1, symptoms.shape[-1])
    return np.stack([(by_trial == x).any(axis=1).sum(axis=0) for x in Symptom], axis=-1)


def symptom_warnings(equation: Equation, counts: Array, trials: int) -> list[str]:
    return [
        f"The event {equation.events[e].name} went wrong in {counts[e, symptom]:,} of "
        f"{counted(trials, 'trial')}: {SYMPTOMS[symptom]}. {_symptom_advice(equation, e, symptom)}"
        for e, symptom in zip(*np.nonzero(counts), strict=True)
        if symptom
    ]


def _symptom_advice(equation: Equation, e: int, symptom: int) -> str:
    """Return the line to write instead, for an event that showed this symptom."""
    event = equation.events[e]

    def text(expr: Expr) -> str:
        return to_text(expr, equation.vocabulary)

    if symptom == Symptom.MIRRORED:
        held = ", ".join(
            f'{equation.names[i]} = "{text(_within(equation.bounds[i], value))}"'
            for i, value in event.changes.items()
            if i in equation.bounds
        )
        return f"To stop at the wall, write {held} in its `set`. To mirror, use abs there."
    if event.sequel:
        most = event.sequel.max_pending
        return f"Its limit is {most:,}. Write max_pending = {10 * most}, or what the model needs."
    assert event.condition
    thresholds = _thresholds(equation, event.condition)
    walls: dict[str, list[str]] = {}
    for quantity, level, is_above, _ in thresholds:
        if isinstance(quantity, State) and not _is_no_place(equation, e, quantity, thresholds):
            spelt = text(level) if isinstance(level, Number) else f'"{text(level)}"'
            walls.setdefault(text(quantity), ["-inf", "inf"])[is_above] = spelt
    listed = ", ".join(f"{name} = [{', '.join(sides)}]" for name, sides in walls.items())
    bounds = f"bounds = {{ {listed or 'STATE = [LOW, HIGH]'} }} in [model]"
    resets = present_components(equation, [event.condition]) & event.changes.keys()
    # Beside a wall, a condition that needs the state to be beyond it would never hold.
    closed = any(x.is_strict and text(x.quantity) in walls for x in thresholds)
    added = f"{bounds}{', and compare with <= or >=' * closed}"
    match Symptom(symptom):
        case Symptom.CROWDED | Symptom.TRAPPED if _wraps(equation, e, thresholds):
            return (
                "It seems to wrap a phase, which then lands on the other boundary. Leave both "
                "events out, and wrap the state where it is read, as sin(x) and floor(x/(2*pi)) do."
            )
        case Symptom.MISSED_AT_START if times := [x for x in thresholds if x.quantity is TIME]:
            return f'For a known time, write at = "{text(times[0].level)}" in place of `when`.'
        case Symptom.MISSED_AT_START if not resets:
            return (
                "An event waits for its condition to turn true. Start from the state that it "
                "would set, or give the same `set` to a second event with at = 0."
            )
        case Symptom.LEFT_TRUE if delayed_reads(event.condition):
            return (
                "To fire it whenever its condition holds, add repeat = true. To fire it once for "
                'each firing of another event, write after = "THAT_EVENT" and its `delay`.'
            )
        case Symptom.MISSED_AT_START | Symptom.LEFT_TRUE:
            return "To fire it whenever its condition holds, add repeat = true."
        case Symptom.PASSED_THROUGH | Symptom.TRAPPED if event.changes.keys() == resets:
            return f"For a wall, a floor or a cap, write {bounds} in place of the event."
        case Symptom.PASSED_THROUGH | Symptom.TRAPPED:
            return f"To keep the path from going through, add {added}."
        case Symptom.EVER_FASTER:
            return f"To let it rest, add {added}. Its count has no limit as the step shrinks."
        case Symptom.CHATTER:
            return (
                "Its count has no limit as the step shrinks. Say where the path must go before it "
                f"can fire again, as in {_rearming(equation, thresholds)}."
            )
        case Symptom.CROWDED:
            return (
                "It can fire on only one crossing in a step, so shorten the step until its count "
                f"stops changing. If it stands for a wall, add {added}."
            )
    return "With repeat = true, its `set` must make its condition false. Change one of the three."


def _within(walls: tuple[Expr | None, Expr | None], value: Expr) -> Expr:
    for op, wall in zip(("max", "min"), walls, strict=True):
        value = apply(op, value, wall) if wall else value
    return value


def _is_no_place(equation: Equation, e: int, state: State, among: list[_Threshold]) -> bool:
    """Return whether a state is delayed or is another's speed, so a wall would not suit it."""
    others = [x.quantity for x in among if isinstance(x.quantity, State) and x.quantity != state]
    is_speed = any(state in leaves([equation.a[x.component, 0]], State) for x in others)
    return bool(state.delay) or (is_speed and state.component in equation.events[e].changes)


def _wraps(equation: Equation, e: int, thresholds: list[_Threshold]) -> bool:
    """Return whether it shifts a state, and another event does so from the opposite side."""

    def shifts(event: Event, state: Expr) -> bool:
        value = event.changes.get(state.component) if isinstance(state, State) else None
        return value is not None and gradient(value) == {state: ONE}

    return any(
        shifts(equation.events[e], own.quantity) and shifts(other, own.quantity)
        for other in equation.events
        if other.condition
        for own in thresholds
        for x in _thresholds(equation, other.condition)
        if x.quantity is own.quantity and x.is_above != own.is_above
    )


def _rearming(equation: Equation, thresholds: list[_Threshold]) -> str:
    """Return a line that rearms an event half way back to the start, if that is a number."""
    if not thresholds:
        return 'rearm = "CONDITION", which holds only well away from the boundary'
    quantity, level, is_above, _ = thresholds[0]
    start, bar = (float(equation.typical()(x)[0]) for x in (quantity, level))
    words = [to_text(x, equation.vocabulary) for x in (quantity, level)]
    back = f"{words[1]} {'-' if is_above else '+'} GAP"
    if isinstance(level, Number) and (start < bar if is_above else start > bar):
        back = to_text(number(float(f"{(start + bar) / 2:.6g}")))
    return f'rearm = "{words[0]} {"<" if is_above else ">"} {back}"'
