"""A model as lines of text."""

from collections.abc import Iterator

from sddecore.expressions.graph import Expr, leaves
from sddecore.expressions.leaves import TIME, Parameter
from sddecore.expressions.printer import to_text
from sddecore.models.equation import Equation
from sddecore.wording import counted, shortened

_MOST_LINES = 12


def model_lines(equation: Equation) -> Iterator[str]:
    def text(expr: Expr) -> str:
        return shortened(to_text(expr, equation.vocabulary), 400)

    if equation.network:
        yield f"for each of {counted(equation.nodes, 'node')}:"
    for row, name in enumerate(equation.names[:_MOST_LINES]):
        yield f"d{name} = ({text(equation.a[row, 0])}) dt"
        for j, b in enumerate(equation.b):
            if (row, 0) in b.entries:
                yield f"    + ({text(b[row, 0])}) dW{j + 1}"
        history = (
            "measured"
            if equation.history.times is not None
            else text(equation.history.expressions[row])
        )
        yield f"    history: {history};  {name}(0) = {text(equation.initial[row])}"
        for side, wall in zip(("below", "above"), equation.bounds.get(row, ()), strict=False):
            if wall is not None:
                yield f"    reflected from {side} at {text(wall)}"
    if equation.dimension > _MOST_LINES:
        yield f"... and {equation.dimension - _MOST_LINES} more states"
    for coupling in equation.couplings:
        yield (
            f"{coupling.name} = sum of weight*({text(coupling.term)}), over "
            f"{counted(len(coupling.source), 'edge')} with delay {text(coupling.delay)}"
        )
    for series in equation.inputs:
        how = "held from each of" if series.is_held else "measured at"
        yield f"{series.name}: {how} {counted(len(series.times), 'time')}"
    for event in equation.events[:_MOST_LINES]:
        triggers = [f"at {counted(len(event.times), 'time')}"] if event.times is not None else []
        if event.schedule and leaves(event.timing, Parameter):
            triggers = [f"at {event.schedule.text(equation.vocabulary)}"]
        when = "whenever" if event.repeats else "when"
        triggers += [f"{when} {text(event.condition)}"] if event.condition else []
        triggers += [f"rearmed by {text(event.rearm)}"] if event.rearm else []
        triggers += [f"at rate {text(event.rate)}"] if event.rate else []
        if sequel := event.sequel:
            triggers = [f"{text(sequel.delay)} after {equation.events[sequel.leader].name}"]
        effects = [f"{equation.names[i]} = {text(x)}" for i, x in event.changes.items()]
        effects += ["stop all nodes" if equation.network else "stop"] * event.stops
        yield f"{event.name}, {', '.join(triggers)}: {', '.join(effects) or 'counted'}"
    for name, distribution in equation.random.items():
        yield f"{name} ~ {text(distribution.written)}"
    for name, values in equation.swept.items():
        extent = f"from {values.min():g} to {values.max():g}"
        count, along = counted(len(values), "value"), equation.along.get(name)
        how = f"{count}, one for each {along}," if along else f"swept over {count}"
        yield f"{name}: {how} {extent}"
    delays = [f"{delay:.10g}" for delay in equation.delays]
    for time in dict.fromkeys(x.time for x in equation.look_backs):
        is_delay = time.op == "-" and time.args[0] is TIME
        delays.append(text(time.args[1]) if is_delay else f"back to {text(time)}")
    delays += ["those of the edges"] * bool(equation.couplings)
    yield f"t from 0 to {equation.end_time:g};  delays: {', '.join(delays) or 'none'}"
