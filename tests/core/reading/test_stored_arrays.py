"""A table's arrays are kept apart from its JSON."""

import json

import numpy as np
import pytest

from sddecore import InputError
from sddecore.reading.stored_arrays import frozen, with_arrays, without_arrays

LABELS = [f"région {i}" for i in range(1500)]
TABLE = {
    "model": {
        "nodes": LABELS,
        "parameters": {"w": {"nodes": frozen([1.5, 2.5])}, "array": "1", "shape": 2},
        "coupling": {"net": {"edges": {"source": frozen([], np.int32)}}},
    }
}


def test_a_table_comes_back_from_its_json_and_arrays():
    table, arrays = without_arrays(TABLE)
    text = json.dumps(table)
    assert len(text) < 500
    np.testing.assert_equal(with_arrays(json.loads(text), lambda x: arrays[x].copy()), TABLE)


def test_a_damaged_array_is_refused():
    table, arrays = without_arrays(TABLE)
    with pytest.raises(InputError, match="is damaged"):
        with_arrays(table, lambda name: np.zeros_like(arrays[name]))
