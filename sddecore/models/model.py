"""The public face of an equation."""

from __future__ import annotations

import functools
import os
import pickle
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sddecore.errors import InputError, shown
from sddecore.models.from_functions import read_functions
from sddecore.models.from_sympy import read_sympy
from sddecore.models.reader import ReadModel, read_model
from sddecore.models.typesetting.account import model_blocks
from sddecore.models.typesetting.blocks import notebook_html
from sddecore.models.typesetting.lines import model_lines
from sddecore.reading.checks import plain
from sddecore.reading.stored_arrays import with_lists
from sddecore.wording import counted


class Model:
    """A stochastic delay differential equation that has been checked and is ready to simulate.

    The equation is dX = (A_0 X + f) dt + sum_j (A_j X + g_j) dW_j, where f and the g_j may read
    the state at earlier times. Before time 0, the state is given by a history.

    Build a model with `from_dict`, `from_functions` or `from_sympy`. It cannot be changed
    afterwards. In a notebook it shows its equations, and `print(model)` gives them as text.

    Example:
        ```python
        model = Model.from_dict({"state": "x", "end_time": 4, "history": 1,
                                 "drift": {"f": "-x(t - 1)"}, "noise": {"g": 0.1}})
        print(model)
        ```
    """

    def __init__(self, read: ReadModel) -> None:
        if not isinstance(read, ReadModel):
            raise InputError("Build a Model with Model.from_dict, from_functions or from_sympy.")
        self._read = read

    @classmethod
    def from_dict(cls, table: Mapping[str, Any], *, folder: str | os.PathLike[str] = ".") -> Model:
        """Build a model from a dict that has the keys of a study's `[model]` table.

        Args:
            table: The keys and their values. A value may be a number, the text of an
                expression, a list, a numpy array or a sympy expression.
            folder: The folder that holds any data files that the table names.

        Returns:
            The checked model.

        Raises:
            InputError: A key or its value is wrong. The message says how to fix it.

        Example:
            ```python
            model = Model.from_dict({
                "state": "x",
                "end_time": 10,
                "parameters": {"tau": 1.5},
                "history": 0.5,
                "drift": {"f": "x*(1 - x(t - tau))"},
                "noise": {"g": "0.1*x"},
            })
            ```
        """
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
        """Build a model from Python functions that are written with numpy.

        For d states and m Wiener processes, the equation is
        dX = (linear_drift X + drift) dt + sum_j (linear_noise[j] X + noise[:, j]) dW_j.

        In a function of `(t, x)`, `x` is the present state as an array and `x(t - tau)` is a
        delayed one. A function receives a parameter or a random variable if it has a further
        argument of that name. The functions are called only here, to record their arithmetic, so
        they must use `np.where` in place of `if`. A constant may stand in for any of them.

        Args:
            state: The names of the states, or their number d, which names them x1 to xd.
            end_time: The time at which a simulation ends. It begins at 0.
            drift: A function `drift(t, x)` that returns d values.
            noise: A function `noise(t, x)` that returns an array of the shape (d, m).
            history: A function `history(t)` that gives the state before time 0.
            initial: A function `initial()` that gives the state at time 0, if that differs from
                the history.
            linear_drift: A constant matrix of the shape (d, d). The schemes "mem" and "mm"
                integrate this part of the drift through a matrix exponential.
            linear_noise: Constant matrices of the shape (m, d, d), which are treated likewise.
            parameters: Named numbers, which a study's cases and sweeps can change.
            random: Named variables that each trial draws once, such as `{"a": "uniform(0, 1)"}`.
            calculus: How the noise is read, either "ito" or "stratonovich".
            events: Events by name, each a dict with the keys that it has in a study. Its `when`,
                `rearm`, `rate` and `set` may be functions of `(t, x)`.
            bounds: Reflecting walls for some states, such as `{"x": (0, np.inf)}`.
            correlation: The correlation matrix of the Wiener processes, of the shape (m, m).
            max_delay: The longest that a delay can be. It is needed only if a delay depends on
                the state or on a random variable.

        Returns:
            The checked model.

        Raises:
            InputError: An argument is wrong, or a function does what cannot be recorded.

        Example:
            ```python
            model = Model.from_functions(
                state="x",
                end_time=10,
                history=0.5,
                drift=lambda t, x, tau: x * (1 - x(t - tau)),
                noise=lambda t, x: [0.1 * x],
                parameters={"tau": 1.5},
            )
            ```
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
        """Build a model from sympy expressions and matrices.

        The equation, for d states and m Wiener processes, is that of `from_functions`. Every
        symbol other than time and the states needs an entry in `parameters` or `random`.

        Args:
            state: Functions of time, as in `[x(t), y(t)]`, so that `x(t - tau)` is a delayed
                state. Plain symbols will do for an equation without delays.
            end_time: The time at which a simulation ends. It begins at 0.
            drift: One expression for each state.
            noise: A matrix of expressions, of the shape (d, m).
            history: Expressions in time that give the state before time 0.
            initial: The state at time 0, if that differs from the history.
            linear_drift: A constant matrix of the shape (d, d).
            linear_noise: A list of m constant matrices of the shape (d, d).
            parameters: A number for each symbol that is a parameter.
            random: A distribution, such as "uniform(0, 1)", for each symbol that is random.
            calculus: How the noise is read, either "ito" or "stratonovich".
            events: Events by name, each a dict with the keys that it has in a study. Its `when`,
                `rearm`, `rate` and the entries of `set` may be sympy expressions.
            bounds: Reflecting walls for some states, such as `{"x": (0, sympy.oo)}`.
            correlation: The correlation matrix of the Wiener processes, of the shape (m, m).
            max_delay: The longest that a delay can be. It is needed only if a delay depends on
                the state or on a random variable.

        Returns:
            The checked model.

        Raises:
            InputError: An argument is wrong, or uses a function that is not supported.

        Example:
            ```python
            import sympy

            t, tau = sympy.symbols("t tau")
            x = sympy.Function("x")
            model = Model.from_sympy(
                state=[x(t)],
                end_time=10,
                history=[0.5],
                drift=[x(t) * (1 - x(t - tau))],
                noise=[[x(t) / 10]],
                parameters={tau: 1.5},
            )
            ```
        """
        return cls(read_sympy(_without_class(locals())))

    def to_dict(self) -> dict[str, Any]:
        """Give the model as a `[model]` table, which you can change and pass to `from_dict`.

        Returns:
            A dict that needs no other file. It holds text, numbers and lists, except that data of
            more than 10,000 numbers, such as a large network's weights, is a read-only array.

        Example:
            ```python
            model = Model.from_dict({"state": "x", "end_time": 1, "history": 1, "noise": {"g": 1}})
            longer = Model.from_dict(model.to_dict() | {"end_time": 100})
            ```
        """
        return dict(with_lists(plain(self._read.table, "model")))

    @property
    def state(self) -> tuple[str, ...]:
        """The names of the states, in the order of the axis `component`."""
        return self._read.equation.names

    @property
    def end_time(self) -> float:
        """The time at which a simulation ends."""
        return self._read.equation.end_time

    @property
    def delays(self) -> tuple[float, ...]:
        """The distinct constant delays, shortest first. Those of a network's edges are left out."""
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
        return _unpickled, (pickle.dumps(self._read.table),)

    def __repr__(self) -> str:
        edges = sum(len(coupling.weight) for coupling in self._read.equation.couplings)
        network = f"{counted(edges, 'edge')}, {counted(self.nodes, 'node')}, each with "
        return (
            f"<Model: {network if self._read.equation.network else ''}"
            f"{counted(len(self.state), 'state')}, {counted(self.noises, 'noise')}, "
            f"{counted(len(self.delays), 'delay')}, end_time {self.end_time:g}>"
        )

    def __str__(self) -> str:
        return "\n".join(model_lines(self._read.equation))

    def _repr_html_(self) -> str:
        return notebook_html("Model", model_blocks(self._read, {}))


@functools.lru_cache(maxsize=4)
def _unpickled(table: bytes) -> Model:
    """Return one Model for all copies, so that a worker that gets it with each task plans once."""
    return Model.from_dict(pickle.loads(table))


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
    """Return the inside of a model, for this project's own use."""
    return model._read
