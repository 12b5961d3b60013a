"""The dimensions of a store, with their labels."""

import numpy as np

from pipeline.planning import timing
from pipeline.study.checking import Case
from sddecore.arrays import Array
from sddecore.engine import Labelled, causes_of_failure
from sddecore.frontend import Equation

COORDINATE_NAMES = {
    "trial": "trial, counted from 0",
    "scheme": "scheme",
    "step": "step (the initial step of an augmented mesh)",
    "time": "observation time",
    "node": "node of the network",
    "component": "component of the state",
    "option": "name of the payoff",
    "random_variable": "name of the random variable",
    "event": "name of the event",
    "cause": "why a trial failed",
    "mesh_time": "time at which the Wiener path is drawn",
    "noise": "Wiener process, counted from 0",
    "shard": "shard, counted from 0",
    "part": "part of the work",
    "task": "scheme, or other part of the work",
    "level": "level of the estimate, which takes 2^level steps",
    "sample_size": "number of trials, from the first",
}


def long_name_of(dimension: str) -> str:
    return COORDINATE_NAMES.get(dimension, "swept parameter")


def coordinates_of(case: Case) -> dict[str, Array]:
    equation, settings = case.model.equation, case.settings
    names = {
        "scheme": map(str, settings.schemes),
        "component": (equation.names[i] for i in settings.record),
        "option": case.payoffs,
        "random_variable": equation.random,
        "event": (event.name for event in equation.events),
        "cause": causes_of_failure(equation),
        "part": timing.parts(case),
        "task": timing.tasks(case),
    }
    if equation.network and equation.network.labels:
        names["node"] = equation.network.labels
    numbers = {
        "step": np.array(settings.steps),
        "time": settings.observe,
        "node": np.arange(equation.nodes, dtype=np.int64),
        "noise": np.arange(equation.noise_columns, dtype=np.int64),
    }
    texts = {key: np.array(list(labels), dtype=object) for key, labels in names.items()}
    swept = {x: equation.swept[x] for x in equation.swept if x not in equation.along}
    swept |= {name: x.values for name, x in columns_of(equation, "point").items()}
    return numbers | texts | swept


def columns_of(equation: Equation, dimension: str) -> dict[str, Labelled]:
    """Return the parameters that are coordinates along `point`, or along `trial`."""
    names = (name for name, along in equation.along.items() if along == dimension)
    words = f"parameter, with a value for each {dimension}"
    columns = {name: Labelled((dimension,), equation.swept[name], words) for name in names}
    if columns and dimension == "point":  # only here is the name not free for a swept parameter
        numbers = np.arange(equation.sweep["point"], dtype=np.int64)
        columns["point"] = Labelled(("point",), numbers, "point, counted from 0")
    return columns
