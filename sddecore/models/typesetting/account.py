"""An account of a model: its equations, and whatever else the study gave it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from sddecore.expressions.graph import Expr, leaves
from sddecore.expressions.leaves import Parameter
from sddecore.expressions.parser import normal_name
from sddecore.expressions.printer import to_text
from sddecore.expressions.syntax import syntax_tree
from sddecore.models.equation import Equation
from sddecore.models.parts import Coupling, Event, Network
from sddecore.models.reader import ReadModel
from sddecore.models.typesetting.blocks import Block, Facts, Note
from sddecore.models.typesetting.equations import (
    DRAWN_FROM,
    EQUALS,
    Equations,
    label,
    limited,
    line,
    measurements,
    words,
)
from sddecore.models.typesetting.mathml import PRODUCT, fenced
from sddecore.reading.checks import as_list
from sddecore.wording import counted, shortened

_MOST_ENTRIES, _MOST_TIMES = 8, 6
_AT_MOST, _BECOMES = "<mo>≤</mo>", "<mo>←</mo>"


def model_blocks(
    read: ReadModel, payoffs: Mapping[str, Any], varied: Sequence[str] = ()
) -> Iterator[Block]:
    """Describe the model in blocks. `varied` names the parameters that differ between cases."""
    equations, equation, model = Equations(read), read.equation, read.table
    yield from equations.dynamics()
    if equation.network:
        yield from _network(equations, equation.network, _by_name(model, "coupling"))
    swept = [x for x in model.get("parameters", ()) if normal_name(x) in equation.swept]
    events, name = _by_name(model, "events"), equations.typeset.name
    facts = equations.conditions([*varied, *swept]) | {
        "Swept parameters": ", ".join(equation.swept),
        "Longest delay": line(equations.sum(model["max_delay"])) if "max_delay" in model else "",
        "Inputs": limited(
            [
                line([name(x.name) + words(f": {measurements(x.times, x.is_held)}")])
                for x in equation.inputs
            ]
        ),
        "Reflecting walls": limited(
            [_walls(equations, *item) for item in _by_name(model, "bounds").items()]
        ),
        "Noise correlation": _matrix(equations, model.get("correlation", [])),
        "Events": limited(
            [_event(equations, equation, x, events[x.name]) for x in equation.events]
        ),
        "Payoffs, at the end": equations.payoffs(payoffs),
    }
    yield Facts({title: text for title, text in facts.items() if text})


def other_delays(equation: Equation) -> list[str]:
    """Describe the delays that are swept, that vary, or that belong to edges or to events."""

    def text(expr: Expr) -> str:
        return shortened(to_text(expr, equation.vocabulary), 80)

    found = [text(x) for x in equation.look_backs]
    for coupling in equation.couplings:
        if leaves([coupling.delay], Parameter):
            found.append(f"{text(coupling.delay)} on the edges of {coupling.name}")
        elif (delays := coupling.delays()).any():
            ends = dict.fromkeys(f"{x:.6g}" for x in (delays.min(), delays.max()))
            found.append(f"{' to '.join(ends)} on the edges of {coupling.name}")
    return found + [f"{text(x.sequel.delay)} before {x.name}" for x in equation.events if x.sequel]


def _by_name(model: Mapping[str, Any], key: str) -> dict[str, Any]:
    return {normal_name(name): value for name, value in model.get(key, {}).items()}


def _network(equations: Equations, network: Network, tables: Mapping[str, Any]) -> Iterator[Block]:
    shared = [str(j) for j, is_shared in enumerate(network.shared, 1) if is_shared]
    text = f"Each of the {counted(network.nodes, 'node')} follows these equations"
    text += ", with Wiener processes of its own." if not all(network.shared) else "."
    yield Note(text + (f" All nodes share noise {', '.join(shared)}." if shared else ""))
    yield limited([_coupling(equations, x, tables[x.name]) for x in network.couplings])


def _coupling(equations: Equations, coupling: Coupling, table: Mapping[str, Any]) -> Markup:
    typeset = equations.typeset
    total = "<munder><mo>∑</mo><mtext>edges in</mtext></munder><mi>weight</mi><mo>⋅</mo>"
    term = typeset(syntax_tree(table["term"])).at_least(PRODUCT)
    groups = [
        [typeset.name(coupling.name) + EQUALS + total + term],
        [words(f", over {counted(len(coupling.source), 'edge')} in all")],
    ]
    if "delay" in table:
        groups.append([words(", with the source delayed by "), *equations.sum(table["delay"])])
    return line(*groups)


def _walls(equations: Equations, state: str, walls: object) -> Markup:
    low, high = (
        "" if _is_infinite(x) else equations.typeset(syntax_tree(x)).markup
        for x in as_list(walls, "bounds")
    )
    return line([_AT_MOST.join(filter(None, [low, equations.typeset.name(state), high]))])


def _is_infinite(value: object) -> bool:
    return value is None or str(value).strip().lstrip("+-").strip().lower() in ("inf", "infinity")


def _matrix(equations: Equations, rows: object) -> str:
    matrix = np.array(rows, dtype=object, ndmin=2)
    if len(matrix) > _MOST_ENTRIES:
        return f"a matrix of {len(matrix):,} rows"
    cells = (
        "".join(f"<mtd>{equations.typeset(syntax_tree(x)).markup}</mtd>" for x in row)
        for row in matrix
    )
    table = "".join(f"<mtr>{row}</mtr>" for row in cells)
    return line([fenced(f"<mtable>{table}</mtable>")]) if matrix.size else ""


def _event(
    equations: Equations, equation: Equation, event: Event, table: Mapping[str, Any]
) -> Markup:
    if event.sequel:
        trigger = [
            words(f"after {table['after']}, with the delay "),
            *equations.sum(table["delay"]),
        ]
    elif event.schedule and leaves(event.timing, Parameter):
        trigger = [words(f"at {event.schedule.text(equation.vocabulary)}")]
    elif event.times is not None:
        times = ", ".join(f"{time:.6g}" for time in event.times[:_MOST_TIMES])
        if len(event.times) > _MOST_TIMES:
            times += f", … ({len(event.times):,} times)"
        trigger = [words(f"at t = {times}" if times else "at no time of the run")]
    elif event.rate is not None:
        trigger = [words("at the rate "), *equations.sum(table["rate"])]
    else:
        begins = {"when": "whenever " if event.repeats else "when ", "rearm": ", rearmed by "}
        trigger = [
            words(begins[x]) + equations.typeset.condition(syntax_tree(table[x]))
            for x in begins
            if x in table
        ]
    groups = [[label(event.name), *trigger]]
    for key, relation in (("set", _BECOMES), ("random", DRAWN_FROM)):
        for name, value in list(table.get(key, {}).items())[:_MOST_ENTRIES]:
            groups.append([words(", "), *equations.definition(name, value, relation)])
        if (hidden := len(table.get(key, ())) - _MOST_ENTRIES) > 0:
            groups.append([words(f", and {hidden:,} more")])
    ending = ", and the trial stops" + " in all nodes" * bool(equation.network)
    return line(*groups, [words(ending)] * event.stops)
