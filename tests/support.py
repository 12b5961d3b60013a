"""Small models and studies, and ways to run the command, that many tests share."""

import copy
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray as xr

ROOT = Path(__file__).parent.parent
SDDE = [sys.executable, "-m", "pipeline"]
GOLDEN = json.loads((ROOT / "tests/data/golden-paths.json").read_text())


def paper_model(**parameters):
    """The paper's two-state model, with delays exp(2)/5 and pi/4 unless others are given."""
    table = copy.deepcopy(GOLDEN["cases"][0]["model"])
    table["parameters"] |= parameters
    return table


def scalar_model(f=0, g=None, history=1, end_time=1, **more):
    noise = [] if g is None else [{"g": g}]
    table = {"state": "x", "end_time": end_time, "history": history}
    return table | {"drift": {"f": f}, "noise": noise} | more


def small_study(**changes):
    """A study with every kind of stored variable that runs in a moment."""
    return {
        "trials": 50,
        "seed": 3,
        "model": paper_model(),
        "simulation": {
            "schemes": ["em-li", "milstein"],
            "steps": [2**-2, 2**-3, 2**-4],
            "refined_step": 2**-6,
            "reference": "milstein",
            "observe": ["tau1", 4],
        },
        "payoffs": {"digital": "x1 > 1.54"},
    } | changes


def write_study(path, study):
    """Write a study as TOML, with every table inline."""

    def text(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{text(k)} = {text(v)}" for k, v in value.items()) + "}"
        if isinstance(value, list):
            return "[" + ", ".join(map(text, value)) + "]"
        return json.dumps(value, ensure_ascii=False)

    path.write_text("".join(f"{key} = {text(value)}\n" for key, value in study.items()), "utf-8")
    return path


def sdde(*arguments, **options):
    """Run the command in a process of its own."""
    command = [*SDDE, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def assert_same_trials(store, other, group=None):
    """Every stored variable of every trial has the same bits, as plain xarray reads them."""
    first, second = (xr.open_zarr(path, group=group, chunks=None) for path in (store, other))
    assert first["done"].values.all()
    assert set(first.data_vars) == set(second.data_vars)
    for name in first.data_vars:
        assert first[name].shape == second[name].shape, name
        assert np.asarray(first[name]).tobytes() == np.asarray(second[name]).tobytes(), name
