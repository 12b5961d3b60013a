"""A small run stays in its process, and planning does not walk through time."""

import subprocess
import sys

import pytest

import pipeline
from pipeline.execution import driver
from pipeline.planning.plan import Plan
from pipeline.study.checking import load_study
from sddecore.meshes.grids import Grid
from tests.pipeline.store_support import assert_same_files, long_study, study
from tests.support import scalar_model

ALONE = """
import socket, subprocess, sys
from pipeline.cli.main import app
socket.socket.bind = socket.socket.connect = subprocess.Popen._execute_child = None
app(["run", "first-passage", "--trials", "100", "--out", sys.argv[1]], standalone_mode=False)
print(sorted({"distributed", "matplotlib", "sympy"} & set(sys.modules)))
"""


def test_a_small_run_starts_no_cluster(tmp_path):
    command = [sys.executable, "-c", ALONE, tmp_path / "out"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "exit_time" in printed
    assert printed.splitlines()[-1] == "[]"


@pytest.mark.parametrize("table", [study(), long_study()])
def test_its_store_is_that_of_a_cluster(table, client, tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "local_pool", None)
    pipeline.run(table, tmp_path / "here", progress=False)
    pipeline.run(table, tmp_path / "there", client, progress=False)
    assert_same_files(tmp_path / "here", tmp_path / "there")


@pytest.mark.parametrize("options", [{"trials": 10**7}, {"workers": 1}])
def test_much_work_and_a_number_of_workers_start_them(options, tmp_path, monkeypatch):
    def local_pool(workers):
        raise ConnectionAbortedError

    monkeypatch.setattr(driver, "local_pool", local_pool)
    with pytest.raises(ConnectionAbortedError):
        pipeline.run(study(lean=True), tmp_path / "out", progress=False, **options)


@pytest.mark.parametrize("delay", ["0.2537", "0.25", "0.3 + 0.2*sin(t)"])
def test_a_plan_looks_at_few_of_a_long_runs_times(delay, monkeypatch):
    model = scalar_model("-x", f"0.1*x(t - ({delay}))", end_time=3e4)
    simulation = {"schemes": "milstein-simple-bridge", "steps": 0.01}
    plan, seen, span = (
        Plan(load_study({"model": model, "simulation": simulation}).cases[""]),
        [],
        Grid._span,
    )
    monkeypatch.setattr(Grid, "_span", lambda *x: seen.append(len(span(*x)[1])) or span(*x))
    plan.sharding(1)
    assert sum(seen) < len(plan.sketch.refined) / 5
    copies = 1 if delay == "0.25" else 2
    assert plan.sketch.path_points == pytest.approx(3e6 * copies, rel=0.001)
