"""Euler-Maruyama for the paper's model with delays (1, 1/2), as a jitted JAX scan in float64.

It goes by the method of steps: each half unit of time is a scan whose delayed states are the
outputs of the two scans before it, so nothing is gathered from a buffer or scattered into one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.c_baseline import paper_history

jax.config.update("jax_enable_x64", True)

STEP, SEGMENT_STEPS, SEGMENTS = 2.0**-10, 512, 8


def _step(x: Any, given: Any) -> Any:
    (x1, x2), ((y1, y2), (z1, z2), (w1, w2)) = x, given

    def bell(*values: Any) -> Any:
        return sum(jnp.exp(-(value**2)) for value in values) / 10

    next1 = (
        x1
        + (-0.1 * x1 + 0.03 * x2 + jnp.sin(x1) / 5) * STEP
        + (0.05 * x1 + 0.04 * x2 + (z1 - y1) / 3) * w1
        + (0.05 * x1 + 0.03 * x2 + bell(x2, y1, y2)) * w2
    )
    next2 = (
        x2
        + (-0.2 * x1 - 0.04 * x2 + jnp.cos(x2) / 5) * STEP
        + (0.02 * x1 + 0.03 * x2 + (y2 - z2) / 3) * w1
        + (0.04 * x1 + 0.01 * x2 + bell(x1, z1, z2)) * w2
    )
    return (next1, next2), (x1, x2)


def solver(batch: int, increments: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """From an entry for each segment to X(4). `increments` makes (2, step, trial) of an entry."""
    history = paper_history(np.arange(-2 * SEGMENT_STEPS, 0) * STEP).reshape(2, SEGMENT_STEPS, 2)

    def segment(carry: Any, entry: Any) -> Any:
        x, older, newer = carry
        x, newest = jax.lax.scan(_step, x, (older, newer, tuple(increments(entry))))
        return (x, newer, newest), None

    @jax.jit
    def solve(entries: Any) -> Any:
        shape = SEGMENT_STEPS, batch
        past = [tuple(jnp.broadcast_to(x[:, None], shape) for x in half.T) for half in history]
        start = jnp.full(batch, 0.8), jnp.full(batch, 0.2)
        return jnp.stack(jax.lax.scan(segment, (start, *past), entries)[0][0], axis=-1)

    return solve


def monte_carlo(batch: int, generator: str) -> Callable[[], object]:
    solve = solver(batch, lambda key: jax.random.normal(key, (2, SEGMENT_STEPS, batch)) * STEP**0.5)
    keys = jax.random.split(jax.random.key(0, impl=generator), SEGMENTS)
    return lambda: solve(keys).block_until_ready()
