"""A model as a table that is the same for all its spellings, and differs if the model does."""

from collections.abc import Mapping
from typing import Any

from sddecore.errors import InputError
from sddecore.expressions.graph import Expr, Number
from sddecore.expressions.matrix import Matrix
from sddecore.expressions.parser import spelt_out
from sddecore.expressions.printer import Printer
from sddecore.models.distributions import Distribution
from sddecore.models.equation import Equation
from sddecore.models.parts import Coupling, Event, Network, Schedule
from sddecore.reading.stored_arrays import digest


def canonical_model(
    equation: Equation, parameters: Mapping[str, Expr], correlation: Matrix
) -> dict[str, Any]:
    printer, states = Printer(equation.vocabulary), [spelt_out(name) for name in equation.names]

    def text(expr: Expr, key: str) -> str:
        try:
            return spelt_out(printer(expr))
        except InputError as error:
            raise InputError(f"model.{key}: {error}") from None

    def entries_of(matrix: Matrix, key: str) -> dict[str, str]:
        return {f"{i},{j}": text(x, key) for (i, j), x in matrix.entries.items()}

    def laws(random: Mapping[str, Distribution]) -> dict[str, str]:
        return {spelt_out(name): text(law.written, "random") for name, law in random.items()}

    def schedule_table(schedule: Schedule) -> object:
        times = [x.value if isinstance(x, Number) else text(x, "events") for x in schedule.entries]
        if schedule.keys:
            return dict(zip(schedule.keys, times, strict=True))
        return sorted(times, key=lambda x: (isinstance(x, str), x))

    def event_table(event: Event) -> dict[str, Any]:
        sequel = event.sequel
        # These are left out where they are not used, as they are in stores of the second format.
        optional = {
            "rearm": event.rearm and text(event.rearm, "events"),
            "repeat": event.repeats,
            "after": sequel and spelt_out(equation.events[sequel.leader].name),
            "delay": sequel and text(sequel.delay, "events"),
            "max_pending": sequel and sequel.max_pending,
        }
        return {key: value for key, value in optional.items() if value} | {
            "at": event.schedule and schedule_table(event.schedule),
            "when": event.condition and text(event.condition, "events"),
            "rate": event.rate and text(event.rate, "events"),
            "set": {states[i]: text(x, "events") for i, x in event.changes.items()},
            "random": laws(event.random),
            "stop": event.stops,
        }

    def coupling_table(coupling: Coupling) -> dict[str, Any]:
        arrays = ("first", "source", "weight", "length")
        return {
            "edges": {name: digest(getattr(coupling, name)) for name in arrays},
            "delay": text(coupling.delay, "coupling"),
            "term": text(coupling.term, "coupling"),
        }

    def network_table(network: Network) -> dict[str, Any]:
        """Return the network's table without the labels, which decide no number."""
        return {
            "nodes": network.nodes,
            "values": dict(
                zip(map(spelt_out, network.value_names), map(digest, network.values.T), strict=True)
            ),
            "shared": list(network.shared),
            "coupling": {spelt_out(x.name): coupling_table(x) for x in network.couplings},
        }

    def part(A: Matrix, name: str, vector: Matrix, key: str) -> dict[str, Any]:
        entries = ["0"] * equation.dimension
        for (row, _), entry in vector.entries.items():
            entries[row] = text(entry, key)
        return {"A": entries_of(A, key), name: entries}

    times, values = equation.history.times, equation.history.values
    # These are left out where they are not used, as they are in stores of the first format.
    optional = {
        "max_delay": equation.max_delay,
        "bounds": {
            states[i]: [wall and text(wall, "bounds") for wall in walls]
            for i, walls in equation.bounds.items()
        },
        "correlation": entries_of(correlation, "correlation"),
        "events": {spelt_out(event.name): event_table(event) for event in equation.events},
        "network": equation.network and network_table(equation.network),
        "inputs": {
            spelt_out(x.name): {"time": digest(x.times), "values": digest(x.values)}
            | ({"hold": True} if x.is_held else {})
            for x in equation.inputs
        },
    }
    return {key: value for key, value in optional.items() if value} | {
        "state": states,
        "parameters": {
            spelt_out(name): text(parameters[name], f"parameters.{name}")
            for name in sorted(parameters, key=spelt_out)
        },
        "random": laws(equation.random),
        "end_time": equation.end_time,
        "history": [text(entry, "history") for entry in equation.history.expressions]
        if times is None or values is None
        else {"time": times.tolist(), "values": values.tolist()},
        "initial": [text(entry, "initial") for entry in equation.initial],
        "drift": part(equation.A0, "f", equation.f, "drift"),
        "noise": [part(A, "g", g, "noise") for A, g in zip(equation.A, equation.g, strict=True)],
    }
