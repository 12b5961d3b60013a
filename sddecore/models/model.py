"""The public face of an equation."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sddecore.models.reader import ReadModel, read_model


class Model:
    """A checked SDDE with constant delays. Build one with a `from_` method.

    dX = (A_0 X + f) dt + sum_j (A_j X + g_j) dW_j,  X(t) = history(t) for t < 0
    """

    def __init__(self, read: ReadModel) -> None:
        self._read = read

    @classmethod
    def from_dict(cls, table: Mapping[str, Any], *, folder: str | os.PathLike[str] = ".") -> Model:
        """From a study's `[model]` table. A history file is looked for in `folder`."""
        return cls(read_model(table, Path(folder)))

    def to_dict(self) -> dict[str, Any]:
        """A `[model]` table for this model that needs no other file."""
        return copy.deepcopy(self._read.table)

    @property
    def state(self) -> tuple[str, ...]:
        """The names of the components."""
        return self._read.equation.names

    @property
    def end_time(self) -> float:
        return self._read.equation.end_time

    @property
    def delays(self) -> tuple[float, ...]:
        """The distinct positive delays, shortest first."""
        return self._read.equation.delays

    @property
    def noises(self) -> int:
        """The number of Wiener processes."""
        return len(self._read.equation.noises)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model.from_dict, (self._read.table,)

    def __repr__(self) -> str:
        return (
            f"<Model: {len(self.state)} states, {self.noises} Wiener processes, "
            f"{len(self.delays)} delays, end_time {self.end_time:g}>"
        )


def contents(model: Model) -> ReadModel:
    """The inside of a model, for this project's own use."""
    return model._read
