"""What to try when trials diverge, fail or are tamed, or an event sticks or chatters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sddecore.arrays import Array
from sddecore.expressions.graph import Expr, Fold, Number, number
from sddecore.expressions.kinds import kinds_in
from sddecore.expressions.leaves import TIME, State
from sddecore.expressions.printer import to_text
from sddecore.kernels.symptoms import SYMPTOMS, Symptom
from sddecore.kernels.trial import Failure
from sddecore.models.conditions import SIDES, comparisons_in, delayed_reads, present_components
from sddecore.models.equation import Equation
from sddecore.schemes.drifts import DRIFTS, EXPLICIT
from sddecore.schemes.names import Scheme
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


def _thresholds(equation: Equation, condition: Expr) -> list[_Threshold]:
    found, kinds = [], Fold(kinds_in)
    for comparison in (x for x in comparisons_in(equation, condition) if x.op in SIDES):
        (quantity, level), is_above = comparison.args, SIDES[comparison.op] < 0
        if not kinds(level) <= {"swept", "node"}:
            quantity, level, is_above = level, quantity, not is_above
        if quantity.op == "negative":
            quantity, level, is_above = -quantity, -level, not is_above
        if kinds(level) <= {"swept", "node"}:
            found.append(_Threshold(quantity, level, is_above))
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
    if event.sequel:
        most = event.sequel.max_pending
        return f"Its limit is {most:,}. Write max_pending = {10 * most}, or what the model needs."
    assert event.condition

    def text(expr: Expr) -> str:
        return to_text(expr, equation.vocabulary)

    thresholds = _thresholds(equation, event.condition)
    walls: dict[str, list[str]] = {}
    for quantity, level, is_above in thresholds:
        if isinstance(quantity, State) and not quantity.delay:
            spelt = text(level) if isinstance(level, Number) else f'"{text(level)}"'
            walls.setdefault(text(quantity), ["-inf", "inf"])[is_above] = spelt
    listed = ", ".join(f"{name} = [{', '.join(sides)}]" for name, sides in walls.items())
    bounds = f"bounds = {{ {listed or 'STATE = [LOW, HIGH]'} }} in [model]"
    resets = present_components(equation, [event.condition]) & event.changes.keys()
    match Symptom(symptom):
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
            return f"To keep the path from going through, add {bounds}."
        case Symptom.EVER_FASTER:
            return (
                f"To let it rest, add {bounds}. Its count has no limit, unless its condition also "
                "asks for a least speed."
            )
        case Symptom.CHATTER:
            return (
                "Its count has no limit as the step shrinks. Say where the path must go before it "
                f"can fire again, as in {_rearming(equation, thresholds)}."
            )
        case Symptom.CROWDED:
            return (
                "It can fire on only one crossing in a step, so shorten the step until its count "
                f"stops changing. If it stands for a wall, add {bounds}."
            )
    return "With repeat = true, its `set` must make its condition false. Change one of the three."


def _rearming(equation: Equation, thresholds: list[_Threshold]) -> str:
    """Return a line that rearms an event half way back to the start, if that is a number."""
    if not thresholds:
        return 'rearm = "CONDITION", which holds only well away from the boundary'
    quantity, level, is_above = thresholds[0]
    start, bar = (float(equation.typical()(x)[0]) for x in (quantity, level))
    words = [to_text(x, equation.vocabulary) for x in (quantity, level)]
    back = f"{words[1]} {'-' if is_above else '+'} GAP"
    if isinstance(level, Number) and (start < bar if is_above else start > bar):
        back = to_text(number(float(f"{(start + bar) / 2:.6g}")))
    return f'rearm = "{words[0]} {"<" if is_above else ">"} {back}"'
