"""The dimensions of a store, with their labels."""

import numpy as np

from pipeline.planning import timing
from pipeline.study.checking import Case
from sddecore.arrays import Array
from sddecore.engine import causes_of_failure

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
    return numbers | texts | equation.swept
