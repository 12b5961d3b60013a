"""The public face of an equation."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sddecore.errors import InputError, shown
from sddecore.models.from_functions import read_functions
from sddecore.models.from_sympy import read_sympy
from sddecore.models.reader import ReadModel, read_model
from sddecore.reading.checks import plain
from sddecore.reading.stored_arrays import with_lists
from sddecore.wording import counted


class Model:
    """A checked SDDE. Build one with a `from_` method.

    dX = (A_0 X + f) dt + sum_j (A_j X + g_j) dW_j,  X(t) = history(t) for t < 0
    """

    def __init__(self, read: ReadModel) -> None:
        if not isinstance(read, ReadModel):
            raise InputError("Build a Model with Model.from_dict, from_functions or from_sympy.")
        self._read = read

    @classmethod
    def from_dict(cls, table: Mapping[str, Any], *, folder: str | os.PathLike[str] = ".") -> Model:
        """From a study's `[model]` table. A history file is looked for in `folder`."""
        return cls(read_model(table, folder_path(folder)))

    @classmethod
    def from_functions(
        cls,
        *,
        state: int | str | Sequence[str],
        end_time: float | str,
        drift: Any = None,
        noise: Any = None,
        history: Any = None,
        initial: Any = None,
        linear_drift: Any = None,
        linear_noise: Any = None,
        parameters: Mapping[str, float | str] | None = None,
        random: Mapping[str, str] | None = None,
        calculus: str = "ito",
        events: Mapping[str, Mapping[str, Any]] | None = None,
        bounds: Mapping[Any, Sequence[Any]] | None = None,
        correlation: Any = None,
        max_delay: Any = None,
    ) -> Model:
        """From Python functions, which are traced now and are not called in a simulation.

        dX = (linear_drift X + drift(t, X)) dt + sum_j (linear_noise[j] X + noise(t, X)[:, j]) dW_j

        `state` is the names of the d states, or d, for x1 to xd. In `drift(t, x)`, of shape (d,),
        and `noise(t, x)`, of shape (d, m), `x` is the present state as an array and `x(t - tau)` a
        delayed one. These two, `history(t)` and `initial()` may also be constants. A function gets
        any of `parameters` and `random` that it has a further argument for, by name.

        `events` holds tables as in a study, whose `when`, `rate` and `set` may be functions of
        `(t, x)` too.
        """
        return cls(read_functions(_without_class(locals())))

    @classmethod
    def from_sympy(
        cls,
        *,
        state: Any,
        end_time: Any,
        drift: Any = None,
        noise: Any = None,
        history: Any = None,
        initial: Any = None,
        linear_drift: Any = None,
        linear_noise: Any = None,
        parameters: Mapping[Any, Any] | None = None,
        random: Mapping[Any, str] | None = None,
        calculus: str = "ito",
        events: Mapping[str, Mapping[str, Any]] | None = None,
        bounds: Mapping[Any, Sequence[Any]] | None = None,
        correlation: Any = None,
        max_delay: Any = None,
    ) -> Model:
        """From sympy expressions and matrices, in the shapes that `from_functions` takes.

        `state` lists functions of time, as in `[x(t), y(t)]`, or symbols. `x(t - tau)` is a
        delayed state. Every other symbol needs an entry in `parameters` or `random`.
        """
        return cls(read_sympy(_without_class(locals())))

    def to_dict(self) -> dict[str, Any]:
        """A `[model]` table for this model that needs no other file.

        Data of more than 10,000 numbers, such as a large network's weights, is a read-only array.
        """
        return dict(with_lists(plain(self._read.table, "model")))

    @property
    def state(self) -> tuple[str, ...]:
        """The names of the components."""
        return self._read.equation.names

    @property
    def end_time(self) -> float:
        return self._read.equation.end_time

    @property
    def delays(self) -> tuple[float, ...]:
        """The distinct positive constant delays, shortest first, without those of edges."""
        return self._read.equation.delays

    @property
    def noises(self) -> int:
        """The number of Wiener processes."""
        return len(self._read.equation.noises)

    @property
    def nodes(self) -> int:
        """The number of nodes, each with these states and noises. It is 1 without a network."""
        return self._read.equation.nodes

    def __reduce__(self) -> tuple[Any, ...]:
        return Model.from_dict, (self._read.table,)

    def __repr__(self) -> str:
        edges = sum(len(coupling.weight) for coupling in self._read.equation.couplings)
        network = f"{counted(edges, 'edge')}, {counted(self.nodes, 'node')}, each with "
        return (
            f"<Model: {network if self._read.equation.network else ''}"
            f"{counted(len(self.state), 'state')}, {counted(self.noises, 'noise')}, "
            f"{counted(len(self.delays), 'delay')}, end_time {self.end_time:g}>"
        )


def _without_class(arguments: dict[str, Any]) -> dict[str, Any]:
    for key in ("state", "end_time"):
        if arguments[key] is None:
            raise InputError(f"{key} is missing. Add it.")
    return {key: value for key, value in arguments.items() if key != "cls"}


def folder_path(folder: object) -> Path:
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"folder = {shown(folder)}: expected the path of a folder.")
    return Path(folder)


def contents(model: Model) -> ReadModel:
    """The inside of a model, for this project's own use."""
    return model._read
