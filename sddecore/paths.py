"""The result of `solve`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sddecore.arrays import Array, Floats

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False)
class Paths:
    """The trials that `solve` simulated. Only a network's arrays have the axis `node`.

    Attributes:
        time: The times, in increasing order.
        state: The state, as (trial, time, node, component).
        diverged: For each trial, whether its state did not stay finite or it was given up.
        random: The values of each variable of `[model.random]`, as (trial, node).
        tamed_steps: For each trial, how many steps taming changed.
        failure: For each trial, why it was given up, or "" if it was not.
        event_count: How often each event fired, as (trial, node).
        event_time: When each event first fired, or NaN, as (trial, node).
        components: The names of the states.
        nodes: The labels or numbers of a network's nodes.
        payoffs: The value of each payoff in each trial, which is NaN if the trial diverged.
        outputs: Each output as an `xarray.DataArray` with its coordinates. That of an event is
            an `xarray.Dataset`, with `time`, `count` and any `value`.

    Example:
        ```python
        model = Model.from_dict({"state": "x", "end_time": 1, "history": 1, "noise": {"g": 1}})
        paths = solve(model, "em", step=0.25, trials=10)
        assert paths.state.shape == (10, len(paths.time), 1)
        ```
    """

    time: Floats
    state: Floats
    diverged: Array
    random: dict[str, Floats]
    tamed_steps: Array | None = None
    failure: Array | None = None
    event_count: dict[str, Array] = field(default_factory=dict)
    event_time: dict[str, Floats] = field(default_factory=dict)
    components: tuple[str, ...] = ()
    nodes: tuple[str, ...] | range | None = None
    payoffs: dict[str, Floats] = field(default_factory=dict)
    outputs: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        sizes = zip(self._dimensions, self.state.shape, strict=True)
        shape = ", ".join(f"{name}: {size:,}" for name, size in sizes)
        return f"<Paths ({shape}), {np.count_nonzero(self.diverged):,} diverged>"

    @property
    def _dimensions(self) -> tuple[str, ...]:
        return "trial", "time", *["node"] * (self.nodes is not None), "component"

    def to_xarray(self) -> xarray.Dataset:
        """Label the arrays, with the names that they have in a store.

        Returns:
            A dataset with `state`, `trial_diverged` and, where there are any, `random`,
            `event_count`, `event_time`, `payoff`, `tamed_steps` and `failure`.

        Example:
            ```python
            model = Model.from_dict({"state": "x", "end_time": 1, "history": 1, "noise": {"g": 1}})
            solve(model, "em", 0.25).to_xarray()["state"].sel(component="x").mean("trial")
            ```
        """
        import xarray  # slow to import, and nothing else in this package needs it

        of_nodes = ("trial", *self._dimensions[2:-1])
        variables: dict[str, Any] = {
            "state": (self._dimensions, self.state),
            "trial_diverged": ("trial", self.diverged),
        }
        labels: dict[str, Any] = {"trial": range(len(self.state)), "time": self.time}
        labels |= {"component": list(self.components)} if self.components else {}
        labels |= {} if self.nodes is None else {"node": list(self.nodes)}
        for name, dimension, arrays in (
            ("random", "random_variable", self.random),
            ("event_count", "event", self.event_count),
            ("event_time", "event", self.event_time),
        ):
            if arrays:
                variables[name] = (*of_nodes, dimension), np.stack([*arrays.values()], axis=-1)
                labels[dimension] = list(arrays)
        if self.payoffs:
            variables["payoff"] = ("trial", "option"), np.column_stack([*self.payoffs.values()])
            labels["option"] = list(self.payoffs)
        for name, values in (("tamed_steps", self.tamed_steps), ("failure", self.failure)):
            if values is not None and values.astype(bool).any():
                variables[name] = "trial", values
        return xarray.Dataset(variables, labels)
