"""Runs to a tolerance, through the store, the cluster and the commands."""

import json
import math
import shutil
from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr

import pipeline
import sddecore
from benchmarks.honesty import DECEPTIVE
from pipeline.clusters.supply import Pool
from pipeline.estimate import levels
from pipeline.execution import estimating
from pipeline.execution.engine import Engine
from pipeline.results.tables import estimate_table
from pipeline.store.disk import DiskFiles
from pipeline.store.snapshot import Snapshot
from tests.support import scalar_model, write_study

STUDY = {
    "seed": 4,
    "model": scalar_model("-x(t - 0.7)", "0.5*x", end_time=1.4),
    "payoffs": {"mean": "x", "high": "x > 0"},
}
MEAN = 1 - 1.4 + 0.7**2 / 2  # by the method of steps
RESULTS = ["estimate", "estimate_stderr", "estimate_bias", "level_trials", "level_difference_mean"]


@pytest.fixture(autouse=True)
def small(monkeypatch, client):
    """Fewer levels than usual, and the commands run on the cluster in this process."""
    monkeypatch.setattr(levels, "_FIRST_LEVELS", 6)
    monkeypatch.setattr(levels, "MOST_LEVELS", 8)
    monkeypatch.setattr("pipeline.clusters.local.local_pool", lambda _: nullcontext(Pool(client)))


@pytest.fixture
def run(client):
    def call(out, tolerance, study=STUDY, **options):
        return pipeline.run(study, out, client, tolerance=tolerance, progress=False, **options)

    return call


@pytest.fixture
def store(run, tmp_path, tmp_path_factory):
    shared = tmp_path_factory.getbasetemp() / "estimate.zarr"
    if not shared.exists():
        run(shared, 4e-3)
    return shutil.copytree(shared, tmp_path / "out.zarr")


def results(store):
    return pipeline.open(store)["summary"].to_dataset()[RESULTS].load()


def contents(store):
    return {x: x.read_bytes() for x in store.rglob("*") if x.is_file()}


def test_the_estimate_is_right_and_follows_from_the_stored_trials(store):
    tree = xr.open_datatree(store, engine="zarr")
    at = tree["summary"].sel(option="mean")
    assert abs(at["estimate"] - MEAN) < 3 * 4e-3
    assert np.hypot(at["estimate_stderr"], at["estimate_bias"]) <= 4e-3

    def payoffs(level):
        values = tree[f"level-{level:02}"]["payoff"].sel(option="mean").values[:, 0]
        assert len(values) == at["level_trials"].sel(level=level)
        return values.reshape(-1, 64, 2).mean(axis=0)

    first, last = int(at["coarsest_level"]), int(at["finest_level"])
    terms = {level: payoffs(level) @ [1, -(level > first)] for level in range(first, last + 1)}
    terms[last] += payoffs(last) @ [1, -1] * bool(at["extrapolated"])
    assert sum(x.mean() for x in terms.values()) == pytest.approx(at["estimate"].item(), rel=1e-12)
    stderr = math.sqrt(sum(x.var(ddof=1) / 64 for x in terms.values()))
    assert stderr == pytest.approx(at["estimate_stderr"].item(), rel=1e-9)
    assert len({tree[name].attrs["seed"] for name in tree.attrs["levels"]}) == at.sizes["level"]


def test_a_tighter_tolerance_adds_to_the_store_and_equals_a_fresh_run(run, store, tmp_path):
    before, untouched = pipeline.open(store)["level-05"]["payoff"].values, contents(store)
    earlier = run(store, 0.1)["summary"].attrs["trials"]
    assert contents(store) == untouched
    tree = run(store, 2e-3)
    assert tree["summary"].attrs["trials"] > earlier
    np.testing.assert_array_equal(tree["level-05"]["payoff"][: len(before)], before)
    run(tmp_path / "fresh", 2e-3, shard_size=3001)
    xr.testing.assert_identical(results(store), results(tmp_path / "fresh"))


def test_payoffs_in_another_order_keep_their_own_values(run, store):
    before = results(store)
    (store / "summary/outcome/c.0").unlink()  # so that the summary is made again
    run(store, 4e-3, STUDY | {"payoffs": dict(reversed(STUDY["payoffs"].items()))})
    xr.testing.assert_identical(results(store), before)


class Killed(BaseException):
    pass


@pytest.mark.parametrize(
    "swaps", [9, *(pytest.param(x, marks=pytest.mark.slow) for x in (1, 2, 3, None))]
)
def test_a_killed_run_resumes_to_the_same_bits(run, cli, store, tmp_path, monkeypatch, swaps):
    """The kill comes as a root is about to change. The last such change stores the summary."""
    swap, count, last = DiskFiles.swap, 0, math.inf

    def counted(*arguments):
        nonlocal count
        if (count := count + 1) > last:
            raise Killed
        return swap(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(DiskFiles, "swap", counted)
        if swaps is None:
            run(tmp_path / "whole", 4e-3)
        count, last = 0, swaps or count - 1
        with pytest.raises(Killed):
            run(tmp_path / "killed", 4e-3)
    assert "No estimate yet" in cli("status", tmp_path / "killed").out
    assert "summary" not in pipeline.open(tmp_path / "killed").children
    run(tmp_path / "killed", 4e-3)
    xr.testing.assert_identical(results(store), results(tmp_path / "killed"))


def test_status_replay_and_plan(cli, store, tmp_path):
    assert "meets the tolerance of 0.004" in cli("status", store).out
    path, stored = pipeline.replay(store, 37, step=1.4 / 8), pipeline.open(store)["level-03"]
    assert path.sizes["time"] == 9
    assert path["state"].values[-1, 0] == stored["state"].values[37, 0, 0, 0, 0]
    assert "did not run it" in cli("replay", store, 0, "--step", 0.3).err
    planned = cli("plan", "digital-option", "--tolerance", "1e-3").out
    assert "Scheme:       em-li" in planned
    assert "Set aside: trials, simulation.steps" in planned


def test_damage_is_found_and_mended(cli, store):
    before = results(store)
    shutil.rmtree(store / "level-02")
    assert "lost files" in cli("status", store).out
    next((store / "level-05/payoff").glob("c*")).write_bytes(b"x" * 99)
    found = cli("verify", store, "--sample", 1)
    assert found.status == 1
    assert "level-02 lacks some of its trials" in found.out
    assert "level-05/payoff/c" in found.out
    assert cli("verify", store, "--repair", "--sample", 0).status == 0
    xr.testing.assert_identical(results(store), before)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zarr.json", "level-04/zarr.json", "summary/outcome/c.0"])
def test_a_lost_document_costs_no_trials(cli, run, store, name):
    before = results(store)
    (store / name).unlink()
    assert cli("verify", store).status == 1
    assert cli("verify", store, "--repair").status == 0
    run(store, 4e-3)
    xr.testing.assert_identical(results(store), before)
    assert cli("verify", store).out.startswith("Sound")


def test_running_out_of_memory_says_what_the_level_needs(cli, run, store, monkeypatch):
    def refuse(*_):
        raise MemoryError

    def need(level):
        return f"for shards of {Snapshot.of(store / level).shard_sizes['']:,} trials"

    monkeypatch.setattr(Engine, "simulate", refuse)
    assert need("level-01") in cli("verify", store, "--repair").err
    next((store / "level-05/payoff").glob("c*")).unlink()
    assert need("level-05") in cli("verify", store, "--repair", "--sample", 0).err
    with pytest.raises(MemoryError, match="Each worker needs about"):
        run(store, 4e-3)


def test_the_report_shows_the_levels_and_the_saving(cli, store, tmp_path):
    assert cli("report", store, "--out", tmp_path / "report").status == 0
    page = (tmp_path / "report/index.html").read_text("utf-8")
    for words in ("Mean, variance and cost by level", "Levels of high", "lain sampling"):
        assert words in page
    value = results(store)["estimate"].values[0].item()
    assert f"mean,{value!r}," in (tmp_path / "report/tables/estimates.csv").read_text("utf-8")


def test_too_much_work_is_refused_and_the_store_keeps_its_estimate(cli, store, tmp_path):
    study, untouched = write_study(tmp_path / "study.toml", STUDY), contents(store)
    refused = cli("run", study, "--out", store, "--tolerance", 1e-9)
    assert refused.status == 2
    assert "the limit is 100 hours" in refused.err
    assert "more than 1e+18 trials" in cli("run", study, "--out", store, "--tolerance", 1e-99).err
    assert contents(store) == untouched


def test_a_value_without_sampling_error_is_printed_to_its_tolerance(store):
    summary = pipeline.open(store)["summary"].to_dataset().load().assign_attrs(tolerance=1e-9)
    summary["estimate"][:], summary["estimate_stderr"][:] = 1 / 3, 0
    assert estimate_table(summary).rows[0][1] == "0.33333333333 ± 0"


def test_a_tamed_scheme_is_set_aside_for_one_that_is_not(cli, tmp_path):
    table = STUDY | {"simulation": {"schemes": ["em-li-tamed", "em-li"]}}
    planned = cli("plan", write_study(tmp_path / "study.toml", table), "--tolerance", 1).out
    assert "uses em-li, with its own steps and trials. Set aside: the scheme em-li-tamed" in planned


def test_a_point_that_diverges_fails_the_run_and_spoils_no_other(cli, tmp_path):
    model = scalar_model("a*x^2", 0.01, parameters={"a": 0})
    study = {"model": model, "payoffs": {"x": "x"}, "sweep": {"a": [-1, 9, 0]}}
    path = write_study(tmp_path / "study.toml", study | {"estimate": {"tolerance": 0.01}})
    done = cli("run", path, "--out", tmp_path / "out")
    assert done.status == 1
    assert "Expected work" in done.err
    assert "tolerance was not met for x: even at the finest step" in done.err
    assert "trials diverged" in done.err
    summary = pipeline.open(tmp_path / "out")["summary"]
    assert summary["estimate"].dims == ("a", "option")
    np.testing.assert_allclose(summary["estimate"][:, 0], [0.5, np.nan, 1], atol=0.01)


@pytest.mark.slow
def test_cases_with_a_swept_delay_a_random_variable_and_an_event(run, cli, tmp_path):
    model = scalar_model("k*x(t - tau)", 0.1, "r", parameters={"k": 1, "tau": 1}, end_time=0.5)
    model |= {"random": {"r": "uniform(0, 2)"}, "events": {"tick": {"rate": "2*k"}}}
    study = {
        "model": model,
        "payoffs": {"x": "x", "ticks": "count(tick)"},
        "sweep": {"tau": [0.25, 0.6]},
        "cases": {"slow": {"k": 0.5}, "fast": {"k": 1}},
    }
    tree = run(tmp_path / "out", 0.02, study)
    for case, k in (("slow", 0.5), ("fast", 1)):
        exact = [[1 + k / 2 + (k / 4) ** 2 / 2, k], [1 + k / 2, k]]
        np.testing.assert_allclose(tree[case]["summary"]["estimate"], exact, atol=0.05)
    path = pipeline.replay(tmp_path / "out", 5, case="fast", point={"tau": 0.6}, step=2**-3)
    assert path["state"].values[-1, 0] == tree["fast/level-02"]["state"].values[5, 1, 0, 0, 0, 0]
    assert cli("report", tmp_path / "out", "--out", tmp_path / "report").status == 0
    assert cli("verify", tmp_path / "out").status == 0


@pytest.mark.slow
def test_a_network_from_files(run, cli, tmp_path):
    np.save(tmp_path / "weights.npy", 1 - np.eye(40))
    model = scalar_model("net/100", 1, "node/39", nodes=40)
    model["coupling"] = {"net": {"weights": str(tmp_path / "weights.npy"), "term": "source.x - x"}}
    tree = run(tmp_path / "out", 5e-3, {"model": model, "payoffs": {"square": "mean(x)^2"}})
    assert abs(tree["summary"]["estimate"].item() - (1 / 4 + 1 / 40)) < 0.015
    (tmp_path / "weights.npy").unlink()
    assert cli("report", tmp_path / "out", "--out", tmp_path / "report").status == 0
    assert cli("verify", tmp_path / "out").status == 0


SWITCHED = {
    "model": scalar_model("t > on", 0.01, history=0, end_time=100, parameters={"on": 0}),
    "sweep": {"on": [49.9, 14.0005]},
    "payoffs": {"x": "x"},
}


def test_refined_levels_are_stored_replayed_and_verified(run, cli, tmp_path):
    tree = run(tmp_path / "out", 5e-3, SWITCHED)
    np.testing.assert_allclose(tree["summary/estimate"][:, 0], [50.1, 85.9995], atol=0.01)
    path = pipeline.replay(tmp_path / "out", 5, point={"on": 49.9}, step=100 / 16)
    assert path["state"].values[-1, 0] == tree["level-04/state"].values[5, 0, 0, 0, 0, 0]
    assert cli("verify", tmp_path / "out", "--sample", 1).status == 0


@pytest.mark.slow
def test_a_distributed_delay_gets_its_nodes_but_not_in_a_released_store(run, tmp_path, monkeypatch):
    problem = DECEPTIVE["distributed delay"]
    study = {"model": problem.model, "payoffs": {"x": "x"}}
    monkeypatch.setattr(levels, "MOST_LEVELS", 10)
    value = run(tmp_path / "new", 2e-3, study)["summary/estimate"].item()
    assert value == pytest.approx(problem.value, abs=4e-3)
    with monkeypatch.context() as patch:
        patch.setattr(
            estimating, "Hierarchy", lambda case, _: levels.Hierarchy(case, refines=False)
        )
        with pytest.raises(pipeline.RunError, match=r"all levels share an error.*--overwrite"):
            run(tmp_path / "old", 2e-3, study)


def test_the_warnings_of_events_are_stored_and_chatter_is_not_met(cli, tmp_path):
    model = scalar_model("-x", 1, history=0, events={"up": {"when": "x >= 0.5"}})
    study = {"model": model, "payoffs": {"often": "count(up) > 3"}}
    path = write_study(tmp_path / "study.toml", study)
    done = cli("run", path, "--out", tmp_path / "out", "--tolerance", 0.05)
    assert (done.status, "NOT MET" in done.out, "chatters" in done.err) == (1, True, True)
    summary = pipeline.open(tmp_path / "out")["summary"]
    assert np.isnan(summary["estimate"].item())
    assert 'rearm = "x < 0.25"' in summary.attrs["warnings"][0]


def test_an_event_that_sticks_is_warned_of(run, tmp_path):
    events = {"dose": {"when": "x < 2", "set": {"x": "x + 5"}}}
    study = {"model": scalar_model("-x", events=events), "payoffs": {"x": "x"}}
    with pytest.warns(sddecore.AccuracyWarning, match="did not fire at time 0"):
        run(tmp_path / "out", 0.05, study)


def test_a_level_is_not_taken_for_a_whole_store(run, cli, store, tmp_path):
    level, untouched = store / "level-02", contents(store)
    with pytest.raises(pipeline.InputError, match="take the study of the whole store"):
        run(level, None, json.loads(pipeline.open(level).attrs["study"]))
    with pytest.raises(pipeline.InputError, match="only one level"):
        run(level, 1, overwrite=True)
    assert "only one level" in cli("status", level).err
    assert "only one level" in cli("report", level, "--out", tmp_path / "report").err
    assert cli("verify", level, "--sample", 0).out.endswith("bit for bit.\n")
    assert contents(store) == untouched


def test_a_store_is_for_one_kind_of_run(run, client, store):
    plain = STUDY | {"simulation": {"schemes": "em-li", "steps": 0.7}, "trials": 8}
    with pytest.raises(pipeline.InputError, match="was run for an estimate"):
        run(store, None, plain)
    with pytest.raises(pipeline.InputError, match=r"model\.end_time"):
        run(store, 1, STUDY | {"model": STUDY["model"] | {"end_time": 2}})
    run(store, None, plain, overwrite=True)
    assert not list(store.glob("level-*/**/*.*"))
    with pytest.raises(pipeline.InputError, match="was run for a set number of trials"):
        run(store, 1)


@pytest.mark.parametrize(
    ("changes", "flags", "message"),
    [
        ({}, ["--tolerance", "0"], "estimate.tolerance = "),
        ({}, ["--tolerance", "nan"], "estimate.tolerance = "),
        ({}, ["--tolerance", "1", "--part", "1/2"], "--cluster, --allocation or --scheduler"),
        ({}, ["--tolerance", "1", "--shard-size", "0"], "shard_size = 0"),
        ({"tolerance": 1}, [], "Move it under [estimate]"),
        ({"estimate": {}}, [], "tolerance"),
        ({"estimate": {"level": 3}}, [], "estimate.level: a study cannot set this"),
        ({"estimate": {"level": 99}}, [], "estimate.level: a study cannot set this"),
        ({}, ["--tolerance", "1", "--set", "estimate.level=3"], "a study cannot set this"),
        ({"estimate": {"tolerance": 1, "max_core_hours": -1}}, [], "estimate.max_core_hours"),
        ({"payoffs": {}}, ["--tolerance", "1"], "this study has none"),
        ({"simulation": {"schemes": "mm"}}, ["--tolerance", "1"], "Name mm-bridge or mm-li"),
        ({"simulation": {"schemes": "em-li-tamed"}}, ["--tolerance", "1"], "so name em-li,"),
        ({}, ["--tolerance", "1e170"], "change the payoffs' units"),
        ({}, ["--tolerance", "1e-170"], "change the payoffs' units"),
        ({"simulation": {"shemes": "em-li"}}, ["--tolerance", "1"], "simulation.shemes"),
        (
            {"model": scalar_model("level", parameters={"level": 1}), "sweep": {"level": [1, 2]}},
            ["--tolerance", "1"],
            "sweep.level",
        ),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(cli, tmp_path, changes, flags, message):
    study = write_study(tmp_path / "study.toml", STUDY | changes)
    refused = cli("run", study, "--out", tmp_path / "out", *flags)
    assert (refused.status, message in refused.err) == (2, True), refused.err
    assert not (tmp_path / "out").exists()
