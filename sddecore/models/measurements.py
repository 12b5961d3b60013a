"""A measured history: a CSV file, or the same numbers written in the model table."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError, blame
from sddecore.tables import as_table


def read_measurements(
    history: object, names: Sequence[str], folder: Path
) -> tuple[Floats, Floats] | None:
    """Increasing times and values as (time, state), or None if the history is not measured."""
    if not isinstance(history, Mapping):
        return None
    table = as_table(history, "model.history", ("time", "values"), required=("time", "values"))
    with blame("model.history", history):
        try:
            times = np.array(table["time"], dtype=float)
            values = np.array(table["values"], dtype=float).reshape(len(times), len(names))
        except (TypeError, ValueError):
            raise InputError("give a list of times, and a row of values for each.") from None
    return times, values
