"""Ways to make, look at, damage and compare stores."""

import contextvars
import json
import warnings
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
import xarray as xr

from pipeline.clusters.supply import Pool
from pipeline.execution.driver import execute
from pipeline.execution.rounds import Part
from pipeline.progress import Progress
from pipeline.store.leases import with_lease
from pipeline.study.checking import load_study
from tests.support import assert_same_trials, scalar_model

SHARD = 8
STEP = 2**-10  # of `long_study`, whose windows are then about 32 long
CASES = {"slow": {"rate": 0.5}, "fast é": {"rate": 2}}


def study(cases=False, lean=False, **changes):
    """Twenty trials of a scalar model, with every kind of variable unless it is `lean`."""
    model = scalar_model("-rate*x(t - 0.3)", "x(t - 0.3)/2", parameters={"rate": 1})
    table = {"trials": 20, "seed": 3, "model": model}
    table["simulation"] = {"schemes": ["em"], "steps": [0.25, 0.125]}
    if not lean:
        table["payoffs"] = {"call": "max(x - 0.5, 0)"}
        table["simulation"] |= {
            "schemes": ["em-li", "milstein"],
            "refined_step": 2**-5,
            "reference": "milstein",
            "observe": [0.3, 1],
            "save_wiener": True,
        }
    return table | ({"cases": CASES} if cases else {}) | changes


def long_study(end_time=128, **changes):
    model = scalar_model("-rate*x(t - 0.5)", "0.3", end_time=end_time, parameters={"rate": 1})
    return {
        "trials": 3,
        "seed": 5,
        "model": model,
        "simulation": {"schemes": "em-li", "steps": STEP, "observe": {"from": 1, "every": 1}},
        "payoffs": {"energy": "path_mean(x^2, 10, T)", "peak": "path_max(x)/T"},
    } | changes


def run(client, table, out, trials=None, part=None, shard_size=SHARD, overwrite=False):
    """A run that does not open the store afterwards."""
    return execute(
        load_study(table, trials=trials),
        out,
        lambda *_: nullcontext(Pool(client)),
        Progress(False),
        shard_size=shard_size,
        overwrite=overwrite,
        part=part and Part(*part),
    )


def leased(files, action):
    """Change files as a run would, also from within another run's step."""
    return contextvars.Context().run(with_lease, files, "change", action)


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def fill(folder, files):
    for key, content in files.items():
        (folder / key).parent.mkdir(parents=True, exist_ok=True)
        (folder / key).write_bytes(content)
    return folder


@contextmanager
def untouched(folder):
    def state():
        paths = [folder, *folder.rglob("*")]
        return contents(folder), {path: path.stat().st_mtime_ns for path in paths}

    before = state()
    yield
    assert state() == before


def flip_bit(path, position=None):
    content = bytearray(path.read_bytes())
    content[len(content) // 2 if position is None else position] ^= 1
    path.write_bytes(content)


def edit_root(store, **attributes):
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"] |= attributes
    (store / "zarr.json").write_text(json.dumps(root))


def plainly_opened(store):
    """As a reader with only xarray sees it, who must get no warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ResourceWarning)  # of other tests' garbage
        return xr.open_datatree(store, engine="zarr", chunks=None).load()


def assert_same_store(store, expected):
    """The same trials and statistics, as plain xarray reads them, whatever the shard size."""
    for case in json.loads((expected / "zarr.json").read_text())["attributes"].get("cases", [""]):
        assert_same_trials(store, expected, group=case or None)
        group = f"{case}/summary".lstrip("/")
        ours, theirs = (xr.open_zarr(x, group=group, chunks=None) for x in (store, expected))
        assert ours.attrs == theirs.attrs
        assert set(ours.variables) == set(theirs.variables)
        for name in set(ours.variables) - {"scheme_seconds", "part_seconds"}:
            np.testing.assert_array_equal(ours[name], theirs[name], name, strict=True)


def assert_same_files(store, expected):
    """The same files and no others, with the same bytes but for those that hold seconds."""
    ours, theirs = (x if isinstance(x, dict) else contents(x) for x in (store, expected))
    assert sorted(ours) == sorted(theirs)
    assert [key for key in ours if ours[key] != theirs[key] and "seconds/c" not in key] == []
