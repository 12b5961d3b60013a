"""Chunks of time, carries, progress within a shard, and raising end_time."""

import os
import re
import signal
import subprocess
import threading
import time
import warnings

import numpy as np
import pytest
import xarray as xr
import zarr

import pipeline
import sddecore
from pipeline import InputError, RunError
from pipeline.execution import shards
from pipeline.execution.engine import LongRun
from pipeline.execution.jobs import jobs_of
from pipeline.planning import sizing
from pipeline.reduce import summary as summaries
from pipeline.store import lengthening, snapshot
from pipeline.store.snapshot import Snapshot
from sddecore.models.derivatives import reading
from tests.pipeline.store_support import (
    STEP,
    assert_same_store,
    contents,
    fill,
    flip_bit,
    long_study,
    plainly_opened,
    run,
    untouched,
)
from tests.support import SDDE, scalar_model, sdde, write_study

pytest_plugins = ["tests.pipeline.store_fixtures"]
pytestmark = pytest.mark.usefixtures("no_syncing", "all_long")


@pytest.fixture
def store(undisturbed, tmp_path):
    return fill(tmp_path / "out", contents(undisturbed(long_study())))


def observing(observe, end_time=128, **more):
    simulation = {"schemes": "em-li", "steps": STEP} | ({"observe": observe} if observe else {})
    return long_study(end_time, simulation=simulation | more)


def test_chunks_of_time_hold_what_solve_gives(store):
    tree, table = plainly_opened(store), long_study()
    assert zarr.open_array(store / "state").chunks == (8, 1, 1, 20, 1)
    model = sddecore.Model.from_dict(table["model"])
    observe = table["simulation"]["observe"]
    paths = sddecore.solve(model, "em-li", STEP, trials=3, seed=5, observe=observe)
    np.testing.assert_array_equal(tree["state"][:, 0, 0], paths.state)
    np.testing.assert_allclose(tree["summary/state_mean"], tree["state"].mean("trial"), atol=1e-15)


def test_a_summary_too_large_to_hold_is_stored_in_chunks(
    client, undisturbed, tmp_path, monkeypatch
):
    table = observing(
        {"every": 2}, reference="em-li", steps=[STEP * 4, STEP * 2], refined_step=STEP
    )
    expected = undisturbed(table)
    monkeypatch.setattr(summaries, "MOST_SUMMARY_BYTES_HELD", 100)
    tree = pipeline.run(table, tmp_path / "a", client, shard_size=8, progress=False)
    assert zarr.open_array(tmp_path / "a/summary/rmse").nchunks == 13
    assert_same_store(tmp_path / "a", expected)
    squared = ((tree["state"] - tree["reference"]) ** 2).sum("component").mean("trial")
    np.testing.assert_allclose(tree["summary/rmse"], np.sqrt(squared))

    opened = pipeline.open(tmp_path / "a")
    run(client, table, tmp_path / "a", 9, part=(0, 2))
    with pytest.raises(RunError, match="taken down the summary"):
        opened["summary/state_mean"].load()
    with pytest.raises(RunError, match="Run with --trials 9"):
        run(client, table, tmp_path / "a", 3)


def test_record_stores_only_those_states(client, tmp_path):
    model = {"state": ["x", "y"], "end_time": 1, "history": [1, 2], "drift": {"f": ["y", "-x"]}}
    table = {"trials": 1, "model": model, "simulation": {"schemes": "em", "steps": 0.25}}
    whole = pipeline.run(table, tmp_path / "a", client, progress=False)
    table["simulation"]["record"] = ["y"]
    part = pipeline.run(table, tmp_path / "b", client, progress=False)
    xr.testing.assert_identical(part["state"], whole["state"].sel(component=["y"]))
    assert list(pipeline.replay(tmp_path / "b", 0)["component"]) == ["x", "y"]


def interrupted(client, table, out, monkeypatch, beyond=0.6):
    advance = LongRun.advance

    def failing(run):
        if run.fraction > beyond:
            raise RunError("the walltime is over")
        return advance(run)

    with monkeypatch.context() as patch, pytest.raises(RunError, match="walltime"):
        patch.setattr(LongRun, "advance", failing)
        run(client, table, out)


def test_a_shard_resumes_from_its_carry(client, undisturbed, tmp_path, monkeypatch, windows):
    expected = undisturbed(long_study())
    interrupted(client, long_study(), tmp_path, monkeypatch)
    assert not pipeline.open(tmp_path)["done"].any()
    windows.clear()
    run(client, long_study(), tmp_path)
    assert min(windows) > 0.6
    assert_same_store(tmp_path, expected)


@pytest.mark.parametrize("damage", [flip_bit, lambda path: path.unlink()], ids=["flip", "loss"])
@pytest.mark.parametrize("key", ["state/carry-0", "state/c.0.0.0.1.0"])
@pytest.mark.slow
def test_a_carry_is_not_trusted_past_damage(
    client, undisturbed, tmp_path, monkeypatch, windows, key, damage
):
    expected = undisturbed(long_study())
    interrupted(client, long_study(), tmp_path, monkeypatch)
    damage(tmp_path / key)
    windows.clear()
    run(client, long_study(), tmp_path)
    assert windows[0] == 0
    assert_same_store(tmp_path, expected)


@pytest.mark.slow
def test_a_carry_serves_only_its_own_trials_and_study(client, undisturbed, store):
    run(client, long_study(), store, 5)
    assert_same_store(store, undisturbed(long_study(), 5))
    carry, other = (store / "state/carry-0").read_bytes(), long_study(seed=6, trials=5)
    run(client, other, store, part=(1, 2), overwrite=True)
    assert not (store / "state/carry-0").exists()
    fill(store, {"state/carry-0": carry})
    run(client, other, store)
    assert_same_store(store, undisturbed(other))


def test_a_cancelled_shard_saves_its_carry_and_stops(client, tmp_path, monkeypatch):
    run(client, long_study(1024), tmp_path, part=(1, 2))
    advance, try_shard = LongRun.advance, shards._try_shard
    begun, ended = threading.Event(), threading.Event()
    monkeypatch.setattr(shards, "FIRST_CARRY_SECONDS", 1e9)
    monkeypatch.setattr(shards, "REPORT_SECONDS", 0)
    monkeypatch.setattr(LongRun, "advance", lambda x: begun.set() or time.sleep(0.5) or advance(x))
    monkeypatch.setattr(shards, "_try_shard", lambda *x: (try_shard(*x), ended.set())[0])
    future = client.submit(shards.run_shard, jobs_of(Snapshot.of(tmp_path))[""], 0)
    assert begun.wait(60)
    future.release()
    assert ended.wait(60)
    assert (tmp_path / "state/carry-0").exists()
    assert not pipeline.open(tmp_path)["done"].any()


def test_progress_moves_within_a_shard(client, tmp_path, monkeypatch, capsys):
    advance = LongRun.advance
    monkeypatch.setattr(shards, "REPORT_SECONDS", 0)
    monkeypatch.setattr(LongRun, "advance", lambda run: time.sleep(0.05) or advance(run))
    pipeline.run(long_study(trials=1), tmp_path, client)
    counts = [float(x) for x in re.findall(r"Simulating: (\S+) of 1 ", capsys.readouterr().err)]
    assert counts == sorted(counts)
    assert 0 < counts[0] < counts[-1] == 1


def test_verify_and_replay_go_through_every_span(store, undisturbed, verify):
    assert "the 3 that were recomputed agree" in verify(store).out
    stored = pipeline.open(store)["state"][2, 0, 0].load()
    np.testing.assert_array_equal(pipeline.replay(store, 2)["state"].sel(time=stored.time), stored)
    zarr.open_array(store / "state")[2, 0, 0, 70] = 0.5
    with pytest.warns(sddecore.AccuracyWarning, match="differs from the store"):
        pipeline.replay(store, 2)
    assert "state of trial 2 is not what recomputing gives" in verify(store).out
    assert verify(store, "--repair").status == 0
    (store / "state/c.0.0.0.5.0").unlink()
    assert verify(store, "--repair").out.startswith("state/c.0.0.0.5.0 is missing")
    assert_same_store(store, undisturbed(long_study()))


def test_a_path_too_long_to_replay_is_refused(client, tmp_path):
    run(client, observing(None, 2**15), tmp_path, part=(1, 2))
    with pytest.raises(InputError, match=r"whole path.*33,554,433 points"):
        pipeline.replay(tmp_path, 0)


@pytest.mark.parametrize(
    "observe",
    [
        {"from": 1, "every": 1},
        *(pytest.param(x, marks=pytest.mark.slow) for x in ({"every": 16}, None)),
    ],
    ids=["spans", "one span", "the end"],
)
def test_raising_end_time_goes_on_from_the_carry(
    client, undisturbed, tmp_path, windows, verify, observe
):
    expected = undisturbed(observing(observe, 320))
    fill(tmp_path, contents(undisturbed(observing(observe))))
    for before, end_time in ((128, 192), (192, 320)):
        windows.clear()
        run(client, observing(observe, end_time), tmp_path)
        assert min(windows) == before / end_time
    assert_same_store(tmp_path, expected)
    assert len(contents(tmp_path)) == len(contents(expected))
    assert pipeline.open(tmp_path).attrs["fingerprint"] == pipeline.open(expected).fingerprint
    assert verify(tmp_path).status == 0


@pytest.mark.parametrize(
    ("step", "every", "ends", "more"),
    [
        (0.001, 0.1, (70.3, 99.9), {}),
        (0.001, 0.003, (34.002, 40.002), {}),
        (STEP, 1, (64, 96), {"events": {"dose": {"at": {"every": 5}, "set": {"x": "x + 1"}}}}),
        (STEP, 1, (64, 96), {"events": {"jump": {"rate": 0.1, "set": {"x": "-x"}}}}),
        (STEP, 1, (64, 96), {"events": {"exit": {"when": "x < -0.85", "stop": True}}}),
        (STEP, 1, (64, 96), {"drift": {"f": "-x(t/2)/100 - x"}}),
        (STEP, 1, (64, 96), {"drift": {"f": "-x(t - 80)/9 - x"}}),
    ],
    ids=["decimal", "dense", "at", "rate", "stop", "pantograph", "far delay"],
)
@pytest.mark.slow
def test_other_models_go_on_with_the_same_bits(
    client, tmp_path, monkeypatch, windows, step, every, ends, more
):
    def table(end):
        study = observing({"every": every}, end, steps=step)
        return study | {"model": study["model"] | more}

    monkeypatch.setattr(sizing, "TRIAL_CHUNK_BYTES", int(160 / every))
    run(client, table(ends[1]), tmp_path / "fresh")
    run(client, table(ends[0]), tmp_path / "raised")
    windows.clear()
    run(client, table(ends[1]), tmp_path / "raised")
    assert min(windows) == pytest.approx(ends[0] / ends[1])
    assert_same_store(tmp_path / "raised", tmp_path / "fresh")


@pytest.mark.parametrize(
    ("parameters", "is_refused"),
    [
        (lambda end: {"K": 128}, False),
        (lambda end: {"K": 192}, False),
        (lambda end: {"K": end}, True),
    ],
    ids=["the old end", "the new end", "each end"],
)
def test_a_parameter_may_happen_to_equal_an_end_time(client, tmp_path, parameters, is_refused):
    def table(end):
        study = observing({"every": 16}, end)
        changes = {"parameters": parameters(end), "drift": {"f": "-x*K/100"}}
        return study | {"model": study["model"] | changes}

    run(client, table(128), tmp_path / "raised")
    if is_refused:
        with pytest.raises(InputError, match="more than end_time differs"):
            run(client, table(192), tmp_path / "raised")
    else:
        for name in ("raised", "fresh"):
            run(client, table(192), tmp_path / name)
        assert_same_store(tmp_path / "raised", tmp_path / "fresh")


@pytest.mark.slow
def test_an_unfinished_run_goes_on_too(client, undisturbed, tmp_path, monkeypatch, windows):
    expected = undisturbed(long_study(256))
    interrupted(client, long_study(), tmp_path, monkeypatch)
    windows.clear()
    run(client, long_study(256), tmp_path)
    assert min(windows) > 0.3
    assert_same_store(tmp_path, expected)


@pytest.mark.slow
def test_cases_and_sweeps_go_on(client, undisturbed, tmp_path, windows):
    def table(end):
        model = scalar_model("-rate*x(t - tau)", "0.3", end_time="last")
        model["parameters"] = {"rate": 1, "tau": 0.5, "last": 64}
        cases = {"same": {}, "longer": {"last": end}}
        return long_study(model=model, cases=cases, sweep={"tau": [0.25, 0.5], "rate": [1, 2]})

    expected = undisturbed(table(160))
    run(client, table(80), tmp_path)
    windows.clear()
    run(client, table(160), tmp_path)
    assert min(windows) == 0.5
    assert_same_store(tmp_path, expected)


@pytest.mark.slow
def test_a_short_run_is_computed_again_unless_that_drops_much(
    client, undisturbed, tmp_path, monkeypatch
):
    run(client, long_study(16), tmp_path)
    with monkeypatch.context() as patch, untouched(tmp_path):
        patch.setattr(lengthening, "_MOST_SECONDS_REPEATED", 0)
        with pytest.raises(InputError, match="keep no carry"):
            run(None, long_study(), tmp_path)
    run(client, long_study(), tmp_path)
    assert_same_store(tmp_path, undisturbed(long_study()))


def _with(part, **changes):
    return lambda end: long_study(end, **{part: long_study(end)[part] | changes})


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (_with("model", drift={"f": "-x/T"}), "depends on it: model.drift"),
        (_with("simulation", schemes="em"), "augmented mesh"),
        (_with("simulation", observe=[0.3]), "between the multiples of refined_step"),
        (_with("simulation", observe=["T/2"]), "other times"),
        (_with("simulation", steps=3), "whole number of steps"),
        (_with("payoffs", late="path_mean(x, T/2, T)"), "path statistic"),
        (lambda end: long_study(end, seed=end), "seed is 16"),
        (lambda end: long_study(end, payoffs={"p": f"x > {end}"}), "payoffs differ"),
        (lambda end: long_study(48 - end), "different study: model.end_time"),
    ],
)
@pytest.mark.filterwarnings("ignore::sddecore.AccuracyWarning")
def test_a_run_that_would_begin_otherwise_is_refused(client, tmp_path, table, reason):
    run(client, table(16), tmp_path, part=(1, 2))
    with untouched(tmp_path), pytest.raises(InputError, match=reason):
        run(None, table(32), tmp_path)


def test_an_output_past_the_limit_is_refused_at_once(tmp_path):
    sweep = {"rate": {"from": 0.1, "to": 1, "count": 300_000}}
    table = observing({"every": STEP}, 1024) | {"sweep": sweep}
    with pytest.raises(InputError, match=r"one trial at the sweep's 300,000 points.*1.0 TiB"):
        run(None, table, tmp_path / "out")
    with pytest.raises(InputError, match=r"trials = 10,000,000,000.*limit"):
        run(None, observing({"every": STEP}), tmp_path / "out", 10**10)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_killed_process_resumes_within_its_trial(tmp_path, monkeypatch):
    hurry = "from pipeline.execution import shards; shards.FIRST_CARRY_SECONDS = 0.05"
    (tmp_path / "hurry.py").write_text(hurry)
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__PRELOAD", repr([str(tmp_path / "hurry.py")]))
    table = observing({"every": 64}, 2**15) | {"trials": 1}
    command = "run", write_study(tmp_path / "study.toml", table), "--workers", 1, "--out"
    carry, options = tmp_path / "a/state/carry-0", {"start_new_session": True}
    with subprocess.Popen([*SDDE, *map(str, command), tmp_path / "a"], **options) as process:
        while not carry.exists() and process.poll() is None:
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGKILL)
    assert not pipeline.open(tmp_path / "a")["done"].any()
    assert np.load(carry)["engine.position"][0] > 0
    assert [sdde(*command, tmp_path / name).returncode for name in "ab"] == [0, 0]
    assert_same_store(tmp_path / "a", tmp_path / "b")


@pytest.mark.parametrize("was_watched", [True, False])
def test_a_longer_run_forgets_a_tie_at_the_old_end(was_watched, tmp_path, client, monkeypatch):
    def study(end_time):
        model = {"state": "x", "end_time": end_time, "history": 0, "drift": {"f": 3}}
        payoffs = {"d": "diff(max(x - K, 0), K)"}
        return long_study(end_time, model=model | {"parameters": {"K": 384}}, payoffs=payoffs)

    with monkeypatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch.setattr(snapshot, "_latest_study", {})
        if not was_watched:  # such a store has no array for ties, and its carry no column
            patch.setattr(reading, "may_tie", lambda _: False)
        pipeline.run(study(128), tmp_path / "out", client, progress=False)
    assert any("exactly on a corner" in str(x.message) for x in caught) == was_watched
    tree = pipeline.run(study(256), tmp_path / "out", client, progress=False)
    assert (tree["payoff"] == -1).all() and (tree["state"].isel(time=-1) == 768).all()
    assert not tree["derivative_fault"].any() if was_watched else "derivative_fault" not in tree
