"""A Hopf network with Ornstein-Uhlenbeck noise: as our model, in C, and in neurolib."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.c_baseline import aligned, compiled
from sddecore.arrays import Floats
from sddecore.jit.native import has_wide_vectors

LANES = 8 if has_wide_vectors() else 4  # gcc is very slow with vectors longer than the registers
STEP = 0.1
PARAMETERS = {"a": 0.25, "w": 0.2, "K": 0.6, "tau": 5.0, "sigma": 0.05}


def dense(nodes: int) -> dict[str, Any]:
    """Every edge, with delays of 0.5 to 12. The weights into a node add up to about 4."""
    generator = np.random.default_rng(0)
    weights = (1 - generator.random((nodes, nodes))) * (1 - np.eye(nodes)) * 8 / nodes
    return {"weights": weights, "lengths": generator.uniform(0.5, 12, (nodes, nodes))}


def sparse(nodes: int, degree: int) -> dict[str, Any]:
    generator, count = np.random.default_rng(0), nodes * degree
    edges = {
        "source": generator.integers(nodes, size=count),
        "target": np.repeat(np.arange(nodes), degree),
        "weight": (1 - generator.random(count)) / degree,
        "length": generator.uniform(0.5, 12, count),
    }
    return {"edges": edges}


def hopf_model(nodes: int, edges: dict[str, Any], steps: int, **changes: float) -> dict[str, Any]:
    growth = "(a - x^2 - y^2)"
    return {
        "nodes": nodes,
        "state": ["x", "y", "u", "v"],
        "end_time": steps * STEP,
        "parameters": PARAMETERS | changes,
        "history": ["cos(node)/2", "sin(node)/2", 0, 0],
        "drift": {
            "f": [f"{growth}*x - w*y + K*net + u", f"{growth}*y + w*x + v", "-u/tau", "-v/tau"]
        },
        "noise": [{"g": [0, 0, "sigma", 0]}, {"g": [0, 0, 0, "sigma"]}],
        "coupling": {"net": edges | {"delay": "length", "term": "source.x - x"}},
    }


def _start(nodes: int) -> tuple[Floats, Floats]:
    return np.cos(np.arange(nodes)) / 2, np.sin(np.arange(nodes)) / 2


def in_c(
    weights: Floats, lengths: Floats, steps: int, trials: int, **changes: float
) -> Callable[[], Floats]:
    """A call that simulates the trials, and returns each node's last x in the first."""
    run, nodes = compiled("network.c", f"-DLANES={LANES}").run, len(weights)
    target, source = np.nonzero(weights)
    arrays = [
        np.searchsorted(target, np.arange(nodes + 1)).astype(np.int32),
        source.astype(np.int32),
        weights[target, source],
        lengths[target, source] / STEP,
        np.array([*(PARAMETERS | changes).values(), STEP]),
        *_start(nodes),
        aligned(trials // LANES, 2 * nodes, LANES),
    ]

    def simulate() -> Floats:
        *given, out = (ctypes.c_void_p(x.ctypes.data) for x in arrays)
        run(nodes, *given, ctypes.c_long(steps), trials // LANES, out)
        return arrays[-1][0, :nodes, 0]

    return simulate


def in_neurolib(
    weights: Floats, lengths: Floats, steps: int, **changes: float
) -> Callable[[], Floats]:
    """A call that simulates one trial, with delays rounded to the step, and returns the last x."""
    from neurolib.models.hopf import HopfModel

    model, values = HopfModel(Cmat=weights, Dmat=lengths), PARAMETERS | changes
    x, y = _start(len(weights))
    model.params.update(dt=STEP, duration=steps * STEP, signalV=1.0, a=values["a"], w=values["w"])
    model.params.update(K_gl=values["K"], tau_ou=values["tau"], sigma_ou=values["sigma"])
    model.params.update(xs_init=x[:, None], ys_init=y[:, None])

    def simulate() -> Floats:
        model.run()
        return model.x[:, -1]

    return simulate
