"""Studies with `points`, or with a value for each trial."""

import json
import os

import numpy as np
import pytest
import xarray as xr

import pipeline
from pipeline.store.inspection import layout_problems
from pipeline.store.snapshot import Snapshot
from sddecore import AccuracyWarning, InputError, Model, solve
from tests.pipeline.store_support import (
    assert_same_store,
    contents,
    fill,
    long_study,
    plainly_opened,
    run,
)
from tests.support import assert_same_trials, scalar_model, write_study

pytest_plugins = ["tests.pipeline.store_fixtures"]
pytestmark = pytest.mark.usefixtures("no_syncing")

MODEL = scalar_model("-k*x(t - tau)", "s*x", parameters={"k": 1, "tau": 0.3, "s": 0.2})
TAU, K = [0.31, 0.5, 0.31, 0.07, 0.9, 0.2, 0.6], [1, 2, 3, 0.5, 1, -1, 0]


def study(scheme="em-li", parameters=(), **changes):
    model = MODEL | {"parameters": MODEL["parameters"] | dict(parameters)}
    simulation = {"schemes": scheme, "steps": 0.125, "refined_step": 0.0625}
    return {"model": model, "simulation": simulation, "payoffs": {"p": "k*x"}, "seed": 2} | changes


def points(count):
    return {"tau": TAU[:count], "k": K[:count]}


def solved(scheme, trials, **values):
    model = Model.from_dict(study(parameters=values)["model"])
    return solve(model, scheme, 0.125, 0.0625, trials, 2, payoffs={"p": "k*x"}).payoffs["p"]


def here(table, out, **options):
    return pipeline.run(table, out, progress=False, **options)


@pytest.mark.parametrize("scheme", ["em-li", "milstein"])
def test_each_point_is_the_plain_study(scheme, tmp_path):
    table = study(scheme, points=points(4), sweep={"s": [0.1, 0.4]}, trials=3)
    tree = here(table, tmp_path / "out")
    assert tree["payoff"].dims[:3] == ("trial", "point", "s")
    for opened in (tree, plainly_opened(tmp_path / "out")):
        for variable in (opened["payoff"], opened["summary/option_value"]):
            assert variable["point"].values.tolist() == [0, 1, 2, 3]
            assert {name: variable.coords[name].values.tolist() for name in ("tau", "k")} == points(
                4
            )
    for point in (2, 3):
        expected = solved(scheme, 3, tau=TAU[point], k=K[point], s=0.4)
        np.testing.assert_allclose(tree["payoff"][:, point, 1].values.ravel(), expected, 1e-12)
    for chosen in ({"point": 2, "s": 0.4}, {"tau": 0.31, "k": 3, "s": 0.4}):
        path = pipeline.replay(tmp_path / "out", 1, point=chosen)
        assert (path["k"], path["state"][-1, 0]) == (3, tree["state"][1, 2, 1].values.item())
    with pytest.raises(InputError, match="--point point=0"):
        pipeline.replay(tmp_path / "out", 1, point={"tau": 0.31, "s": 0.4})


@pytest.mark.parametrize("scheme", ["em-li", "milstein"])
def test_each_trial_is_that_of_the_plain_study(scheme, tmp_path):
    table = study(scheme, {"tau": {"trials": TAU}}, sweep={"k": [1, 2]})
    tree = here(table, tmp_path / "out", shard_size=3)
    for opened in (tree, plainly_opened(tmp_path / "out")):
        assert opened["payoff"].coords["tau"].values.tolist() == TAU
    for trial in (2, 3, 6):
        expected = solved(scheme, 7, tau=TAU[trial], k=2)[trial]
        np.testing.assert_allclose(tree["payoff"][trial, 1].values.ravel(), expected, 1e-12)
    path = pipeline.replay(tmp_path / "out", 4, point={"k": 2})
    assert (path["tau"], path["state"][-1, 0]) == (0.9, tree["state"][4, 1].values.item())


def test_a_store_grows_by_trials_and_by_values_for_more(tmp_path, computed):
    def table(rows):
        return study(parameters={"tau": {"trials": TAU[:rows]}})

    here(table(5), tmp_path / "out", trials=2, shard_size=2)
    here(table(5), tmp_path / "out")
    here(table(7), tmp_path / "out")
    assert computed == [("", 0, 2), ("", 2, 4), ("", 4, 5), ("", 4, 6), ("", 6, 7)]
    here(table(7), tmp_path / "fresh")
    assert_same_store(tmp_path / "out", tmp_path / "fresh")
    assert len(list((tmp_path / "out/model").iterdir())) == 2
    with pytest.raises(
        InputError, match=r"different study.*tau is 0.31 in the store, but 1.0 here \(row 0"
    ):
        here(study(parameters={"tau": {"trials": [1, *TAU]}}), tmp_path / "out")


@pytest.mark.parametrize(
    "cases",
    [{}, pytest.param({"cases": {"a": {"s": 0.1}, "b": {"s": 0.3}}}, marks=pytest.mark.slow)],
)
def test_a_store_grows_by_points_and_keeps_the_whole_boxes(cases, tmp_path, computed, verify):
    out = tmp_path / "out"
    for count, shards in ((2, 2), (3, 2), (5, 4)):  # a box has two points, and a shard two trials
        computed.clear()
        here(study(points=points(count), trials=4, **cases), out, shard_size=2)
        assert len(computed) == shards * len(cases.get("cases", [""]))
    here(study(points=points(5), trials=4, **cases), tmp_path / "fresh")
    for case in cases.get("cases", [""]):
        assert_same_trials(out, tmp_path / "fresh", case or None)
        found, fresh = (pipeline.open(x)[f"{case}/summary"] for x in (out, tmp_path / "fresh"))
        xr.testing.assert_allclose(found["option_stderr"], fresh["option_stderr"], 1e-14, 0)
    assert verify(out).status == 0
    with pytest.raises(InputError, match=r"different study.*points.k has 5 rows in the store"):
        here(study(points=points(4), trials=4, **cases), out)


def test_a_single_point_grows_into_larger_boxes(tmp_path):
    for count, folder in ((1, "out"), (7, "out"), (7, "fresh")):
        here(study(points=points(count), trials=count), tmp_path / folder)
    assert_same_store(tmp_path / "out", tmp_path / "fresh")
    assert len(contents(tmp_path / "out")) == len(contents(tmp_path / "fresh"))


@pytest.mark.usefixtures("all_long")
def test_long_runs_keep_their_carries_as_points_are_added(client, tmp_path, windows):
    def table(end_time, rates):
        return long_study(end_time, points={"rate": rates}, trials=2)

    run(client, table(64, [1]), tmp_path / "out", shard_size=1)
    run(client, table(64, [1, 2]), tmp_path / "out")
    windows.clear()
    run(client, table(128, [1, 2]), tmp_path / "out")
    assert min(windows) == 0.5
    run(client, table(128, [1, 2]), tmp_path / "fresh")
    assert_same_store(tmp_path / "out", tmp_path / "fresh")


@pytest.mark.slow
@pytest.mark.usefixtures("all_long")
def test_a_long_network_with_a_speed_for_each_trial_goes_on(client, tmp_path, windows):
    edges = {"weights": [[0, 1], [1, 0]], "delay": "1/rate", "term": "source.x - x"}

    def table(end_time):
        base = long_study(end_time, payoffs={})
        changes = {"nodes": 2, "coupling": {"net": edges}, "drift": {"f": "net"}}
        model = base["model"] | changes | {"parameters": {"rate": {"trials": [1, 3, 0.7]}}}
        return base | {"model": model}

    run(client, table(64), tmp_path / "out")
    windows.clear()
    run(client, table(128), tmp_path / "out")
    assert min(windows) == 0.5
    model = Model.from_dict(table(128)["model"] | {"parameters": {"rate": 0.7}})
    expected = solve(model, "em-li", 2**-10, None, 3, 5, 128).state[2, 0]
    found = pipeline.open(tmp_path / "out")["state"][2, 0, 0, -1]
    np.testing.assert_allclose(found, expected, 1e-10)


@pytest.mark.slow
@pytest.mark.usefixtures("impatient")
def test_a_kill_at_any_write_of_a_growth_loses_nothing(client, tmp_path, monkeypatch):
    out, states, replace = tmp_path / "out", [], os.replace
    old, new = (study(points=points(count), trials=2) for count in (2, 3))
    run(client, old, out, shard_size=1)
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", lambda *x: (states.append(contents(out)), replace(*x))[1])
        here(new, out)
    assert len(states) > 30
    for number, state in enumerate(states[::4]):
        store = fill(tmp_path / str(number), state)
        assert list(layout_problems(Snapshot.of(store))) == []
        assert pipeline.open(store)["done"][:, :2].values.all()
        here(new, store)
        assert_same_store(store, out)


def test_a_caution_that_holds_for_a_later_trial_is_given(tmp_path):
    table = study(parameters={"k": {"trials": [1, 50]}})
    table["model"] |= {"drift": {"f": "-integral(k*exp(k*u)*x(t + u), u, -1, 0, 4)"}}
    with pytest.warns(AccuracyWarning, match="quadrature rule"):
        here(table, tmp_path / "out")


def test_the_commands_show_each_points_parameters(cli, tmp_path):
    (tmp_path / "design.csv").write_text("tau;k\n0,5;2\n0,25;3\n")
    path = tmp_path / "study.toml"
    write_study(path, study(points="design.csv", trials=4))
    assert "at each of 2 points" in cli("plan", path).out
    rows = cli("run", path, "--out", tmp_path / "out").out.splitlines()
    assert [x.split()[:3] for x in rows if x.split()[:1] in (["point"], ["1"])] == [
        ["point", "k", "tau"],
        ["1", "3", "0.25"],
    ]
    document = json.loads(cli("run", path, "--out", tmp_path / "out", "--json").out)
    assert document["payoffs"][1]["point"] == {"point": 1, "k": 3, "tau": 0.25}
    assert "Set points.k" in cli("plan", path, "--set", "model.parameters.k=1").err


@pytest.mark.slow
@pytest.mark.parametrize(
    "more", [{"trials": 4, "sweep": {"s": [0.1, 0.2]}}, {"estimate": {"tolerance": 0.05}}]
)
def test_the_report_draws_each_payoff_against_each_parameter(more, client, tmp_path):
    tree = pipeline.run(study(points=points(3), **more), tmp_path / "out", client, progress=False)
    assert tree["summary"].coords["tau"].values.tolist() == TAU[:3]
    pipeline.write_report(tmp_path / "out", tmp_path / "report")
    assert "Value of p against k, tau" in next((tmp_path / "report").glob("*.html")).read_text()
    table = next((tmp_path / "report").rglob("options.csv" if "sweep" in more else "estimates.csv"))
    assert {"point", "tau", "k"} < set(table.read_text().splitlines()[0].split(","))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (study(points={"tua": [1]}), "points.tua.*Did you mean 'tau'"),
        (study(points={"tau": [1, -1]}), r"negative, where tau = -1 \(row 1"),
        (study(points={"tau": [1]}, sweep={"tau": [1]}), "also a column of points"),
        (study(points={"tau": [1], "trials": 5}), "points.trials.*wrong place"),
        (study(points={"tau": [1]}, cases={"a": {"tau": 2}}), "or from points"),
        (study(parameters={"u": 1}, points={"u": [1]}), "points.u: neither the model nor"),
        (study(parameters={"k": {"trials": K}}, trials=8), "k has values for only 7"),
        (study(parameters={"k": {"trials": K}}, sweep={"k": [1]}), "a value for each trial"),
        (study(parameters={"k": {"trials": K}}, estimate={"tolerance": 1}), "chooses its own"),
        (study(cases={"a": {"k": {"trials": K}}, "b": {"k": {"trials": [1]}}}), "cases.b has"),
        (study(parameters={"point": 1, "k": "point"}, points={"point": [1]}), "Rename"),
    ],
)
def test_mistakes_are_named(table, message):
    with pytest.raises(InputError, match=message):
        pipeline.Study.from_dict(table)
