"""`--json` gives one strict document, with the numbers that the store holds."""

import json
import os
import signal

import pytest

import pipeline
from pipeline.execution import driver
from tests.support import scalar_model, small_study, write_study

HEADING = ["store", "title", "trials", "tolerance", "seed", "part"]
RESULTS = ["payoffs", "errors", "orders", "means", "events", "estimates", "warnings"]


def refuse(token):
    raise AssertionError(f"{token} is not JSON")


@pytest.fixture
def ask(cli, client, tmp_path, monkeypatch):
    """The document of a command. A study is written to a file, and runs into out.zarr."""
    monkeypatch.chdir(tmp_path)

    def call(command, study=None, *more, status=0):
        subject = write_study(tmp_path / "study.toml", study) if study else "out.zarr"
        place = ["--out", "out.zarr", "--scheduler", client.scheduler.address] * (command == "run")
        result = cli(command, subject, *place, *more, "--json")
        assert result.status == status, result.err
        document = json.loads(result.out, parse_constant=refuse)
        assert (document["error"] is None) == (status == 0)
        return document

    return call


def simple(model, **more):
    return {"trials": 8, "model": model, "simulation": {"schemes": "em-li", "steps": 0.25}} | more


def test_a_run_gives_the_stored_numbers_of_each_case_and_point(ask):
    study = small_study(trials=8, cases={"a": {"tau1": 1}, "b": {"tau1": 2}})
    study["model"]["parameters"] |= {"value": 1}  # a parameter may share a field's name
    study |= {"sweep": {"value": [0, 1]}, "payoffs": {"shifted": "x1 + value"}}
    document, tree = ask("run", study), pipeline.open("out.zarr")
    assert list(document) == [*HEADING, *RESULTS, "error"]
    assert [len(document[kind]) for kind in RESULTS[:-1]] == [24, 48, 16, 0, 0, 0]
    for kind, stored in {"payoffs": "option_value", "errors": "rmse", "orders": "order"}.items():
        for row in document[kind]:
            values = tree[f"{row['case']}/summary/{stored}"].sel(row["point"])
            assert row["value"] == values.sel({x: row[x] for x in values.dims}).item()
    fields = ["case", "point", "option", "scheme", "step", "value", "stderr", "tamed"]
    assert list(document["payoffs"][0]) == [*fields, "change", "change_stderr"]
    longest = max(row["step"] for row in document["payoffs"])
    for row in document["payoffs"]:
        at = tree[f"{row['case']}/summary"].sel(row["point"] | {x: row[x] for x in fields[2:5]})
        for key in ("change", "change_stderr"):
            stored = at[f"option_{key}"].item()
            assert row[key] == (None if row["step"] == longest else stored)
    assert ask("run", study, "--trials", 4)["trials"] == 8


def test_means_and_events_of_a_network(ask):
    events = {"kick": {"at": [0.5], "set": {"x": "x + 1"}}, "never": {"when": "x > 9"}}
    document = ask("run", simple(scalar_model(history="node + 1", nodes=2, events=events)))
    place = {"case": "", "point": {}, "node": 0, "scheme": "em-li", "step": 0.25, "tamed": False}
    assert document["means"] == [place | {"component": "x", "time": 1, "value": 2, "stderr": 0}]
    assert document["events"] == [
        place | {"event": "kick", "value": 1, "stderr": 0, "probability": 1, "first_time": 0.5},
        place | {"event": "never", "value": 0, "stderr": 0, "probability": 0, "first_time": None},
    ]


def test_diverged_and_tamed_results_are_told_apart(ask):
    study = simple(scalar_model("-x^9", 0.1, history=1e5, end_time=2), payoffs={"end": "x"})
    study["simulation"]["schemes"] = ["em-li", "em-li-tamed"]
    document = ask("run", study)
    plain, tamed = document["payoffs"]
    assert (plain["value"], plain["tamed"], tamed["tamed"]) == (None, False, True)
    assert any("diverged" in warning for warning in document["warnings"])


def test_parts_and_the_status_between_them(ask):
    study = simple(scalar_model(0, 1))
    part = ask("run", study, "--shard-size", 4, "--part", "1/2")
    assert list(part) == [*HEADING, "error"] and part["part"] == "1/2"
    row = {"case": "", "level": None, "done": 4, "total": 8, "points": 1}
    expected = {"store": "out.zarr", "state": "unfinished", "progress": [row], "error": None}
    assert ask("status") == expected
    ask("run", study)
    assert ask("status") == expected | {"state": "finished", "progress": [row | {"done": 8}]}


@pytest.mark.slow
def test_a_tolerance_that_is_met_for_one_payoff_only(ask):
    study = {"model": scalar_model(0, 1), "payoffs": {"end": "x", "never": "log(x - 99)"}}
    study["estimate"] = {"tolerance": 0.05, "max_core_hours": 1e-4}
    assert ask("plan", study)["cases"][0]["first_round"][0]["level"] == 1
    document = ask("run", study, status=1)
    end, never = document["estimates"]
    assert (document["trials"], document["tolerance"]) == (None, 0.05)
    assert end["value"] == pytest.approx(1, abs=0.1) and end["met"] and not never["met"]
    assert document["error"]["kind"] == "run" and "never" in document["error"]["message"]
    status = ask("status")
    assert status["state"] == "missed" and status["progress"][0]["level"] == 1


def test_a_plan_has_the_figures_of_its_text(ask, cli):
    document = ask("plan", small_study(), "--shard-size", 16)
    [case], text = document["cases"], cli("plan", "study.toml", "--shard-size", 16).out
    assert (document["trials"], document["shards"], case["shard_size"]) == (50, 4, 16)
    assert [(x["scheme"], x["step"]) for x in case["meshes"][2:4]] == [
        ("em-li", 2**-4),
        ("milstein", 2**-2),
    ]
    assert f"Refined mesh: {case['refined_mesh_points']:,} points" in text
    assert f"Files:   about {document['files']:,}" in text and case["model"][0] in text


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("plan", small_study(trials=-1)), "trials = -1"),
        (("plan", small_study(), "--trails", 3), "--trails"),
        (("status",), "out.zarr"),
    ],
)
def test_a_mistake_gives_a_document_too(ask, arguments, words):
    error = ask(*arguments, status=2)["error"]
    assert error["kind"] == "input" and words in error["message"]


def test_so_does_a_signal_and_stray_output_stays_out_of_it(ask, monkeypatch):
    def interrupted(*_, **__):
        print("a library's chatter")
        os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(driver, "execute", interrupted)
    handlers = {x: signal.getsignal(x) for x in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    try:
        assert ask("run", small_study(), status=143)["error"]["kind"] == "stopped"
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def test_only_the_first_rank_of_an_allocation_prints_one(cli, monkeypatch):
    monkeypatch.setenv("SLURM_PROCID", "1")
    result = cli("run", "study.toml", "--allocation", "--json")
    assert (result.status, result.out) == (2, "")
