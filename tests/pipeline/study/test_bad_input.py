"""Bad input gets one message and exit status 2, before anything starts or is written."""

import copy
import datetime
import itertools
import json
import re

import distributed
import numpy as np
import pytest

import pipeline
from pipeline import Study
from pipeline.planning.plan import Plan
from pipeline.study.checking import fingerprint, load_study
from sddecore import InputError, Model
from tests.support import write_study

GOOD = {
    "trials": 10,
    "model": {
        "state": ["x1", "x2"],
        "end_time": 2,
        "history": [1, "1 + t"],
        "parameters": {"tau": 1},
        "random": {"r": "normal(0, 1)"},
        "drift": {"A": [[-1, 0], [0, -1]], "f": ["x2(t - tau)", 0]},
        "noise": [{"g": ["x1(t - 0.5)", "r"]}],
    },
    "simulation": {"schemes": ["milstein"], "steps": [0.5, 0.25], "refined_step": 0.125},
    "payoffs": {"up": "x1 > 1"},
}


def changed(changes):
    study = copy.deepcopy(GOOD)
    for key, value in changes.items():
        *path, last = (int(x) if x.isdigit() else x for x in key.split("."))
        place = study
        for step in path:
            place = place[step]
        place[last] = value
        if value is None:
            del place[last]
    return study


def drift(text):
    return {"model.drift.f.0": text}


def doubling(first, count):
    return {"tau": 1, "p0": first} | {f"p{i + 1}": f"p{i}*p{i}" for i in range(count)}


def integrals(depth, nodes):
    text = "x1"
    for level in range(depth):
        text = f"integral(s{level}*{text}, s{level}, 0, 1, {nodes})"
    return text


def large(size, **more):
    model = {"state": [f"x{i}" for i in range(size)], "end_time": 1, "history": [0] * size}
    return {"model": model | more}


MISTAKES = [
    ({"trails": 5}, "trails = 5: unknown key. Did you mean 'trials'"),
    ({"model.histroy": 1}, "model.histroy = 1: unknown key. Did you mean 'history'"),
    ({"model.drift.g": 1}, "model.drift.g = 1: unknown key. Choose from: A, f"),
    ({"tau": 2}, "Did you mean model.parameters.tau"),
    ({"model.seed": 2}, "model.seed = 2: .*wrong place. Move it above the first"),
    ({"payoffs.seed": 2}, "payoffs.seed = 2: .*wrong place"),
    ({"model.parameters.initial": 2}, r"parameters.initial = 2: .*Move it under \[model\]"),
    ({"model.noise.0.steps": 1}, r"Move it under \[simulation\]"),
    ({"model.end_time": None}, "model.end_time is missing"),
    ({"model.history": None}, "model.history is missing"),
    ({"simulation": None}, "simulation is missing"),
    ({"trials": 0}, "trials = 0: use a whole number from 1"),
    ({"trials": 2.5}, "trials = 2.5: expected a whole number"),
    ({"seed": -1}, "seed = -1"),
    ({"simulation.schemes": "milstien"}, "schemes = 'milstien': .*Did you mean 'milstein'"),
    ({"simulation.schemes": ["em", "EM"]}, "List each once"),
    ({"simulation.reference": True}, "reference = True: unknown scheme"),
    ({"model.calculus": "stratanovich"}, "Did you mean 'stratonovich'"),
    ({"model.state": ["x1", "x1"]}, "'x1' is already 'x1' in model.state"),
    ({"model.state": "x1, x2"}, "'x1, x2' is not a name"),
    ({"model.state": ["x1", "t"]}, "'t' is reserved"),
    ({"model.parameters.τ": 2}, "'τ' is already 'tau' in model.parameters"),
    ({"model.parameters.tau": "2*tau"}, r"parameters.tau = '2\*tau': it is defined from itself"),
    ({"model.parameters.tau": "t"}, "parameters.tau = 't': this cannot depend on t"),
    ({"model.random.r": "nromal(0, 1)"}, "Did you mean 'normal'"),
    ({"model.random.r": "normal(0, -1)"}, "standard deviation is negative"),
    ({"model.history": [1]}, r"model.history = \[1\]: expected 2 entries, one for each state"),
    ({"model.drift.A": [[1, 2], [3]]}, r"model.drift.A\[1\] = \[3\]: expected 2 entries"),
    ({"model.drift.A.0.0": "x1"}, r"A\[0\]\[0\] = 'x1': this cannot depend on a state"),
    ({"model.drift.A.0.1": False}, r"A\[0\]\[1\] = False: expected a number"),
    ({"model.drift": "x1"}, "Write { f = 'x1' }"),
    ({"model.noise.0.g": [1, 2, 3]}, r"model.noise\[0\].g = \[1, 2, 3\]: expected 2"),
    (drift("2x1"), r"model.drift.f\[0\] = '2x1': .*write 2\*x1"),
    (drift("tau(1 - x1)"), r"write tau\*\(...\)"),
    (drift("sin x1"), r"Write sin\(x1\)"),
    (drift("x_1"), "unknown name 'x_1'. Did you mean 'x1'"),
    (drift("x_2(t - 1)"), "Did you mean 'x2'"),
    (drift("tua"), "Did you mean 'tau'"),
    (drift("Sin(x1)"), "Did you mean 'sin'"),
    (drift("x[1]"), "each state's own name"),
    (drift("np.sin(x1)"), "without a prefix"),
    (drift("x1*dW"), "without dt or dW"),
    (drift("0,5*x1"), "decimals with a point"),
    (drift("x1(t - 0,5)"), "decimals with a point"),
    (drift("(x1"), "not closed"),
    (drift("x1/(1 - tau)"), "divides by zero"),
    (drift("x1(t + 1)"), r"'x1\(t \+ 1\)': .*advanced.*Write x1\(t - tau\)"),
    (drift("x1(2*t)"), "advanced: it is read 2 in the future at t = 2"),
    (drift("x1(-1)"), r"a fixed time before 0. For a delay, write x1\(t - tau\)"),
    (drift("x1(t - x2^2)"), "depends on a state.*Add model.max_delay"),
    (drift("x1(t - r)"), "depends on a random variable.*Add model.max_delay"),
    (drift("x1'(t - 1)"), r"Neutral equations.* not supported.* simulate y = x - c\*x\(t - 1\)"),
    (drift("(1+3j)*x1"), "Complex equations are not supported.* two real states"),
    (drift("i*x1"), "unknown name 'i'. Complex equations are not supported"),
    (drift("path_max(x1)"), "belong in payoffs"),
    (drift("integral(x1(t + s), s, -1, 0)"), "five arguments"),
    ({"model.history.0": "x1(t - 1)"}, "cannot depend on a state.*Give the values themselves"),
    ({"model.history.0": "1/t"}, "model.history = .*not finite at t = 0"),
    ({"model.history.0": "r/t*t"}, "not finite at t = 0"),
    ({"model.history.1": "sqrt(t + 0.5)"}, "model.history: .* not finite at t = -1"),
    ({"model.history.1": "1/(t + 0.3)"}, "not finite between t = -0.3125 and -0.296875"),
    ({"model.history.1": "r*tan(3*t)"}, "not finite between"),
    ({"model.history": "past.csv"}, "model.history = 'past.csv': there is no file"),
    ({"simulation.steps": [0.5, 0]}, "simulation.steps = 0: this is not positive"),
    ({"simulation.steps": "-2^2"}, "not positive"),
    ({"simulation.steps": []}, "list from 1 to 100 steps"),
    ({"simulation.steps": [0.3, "3*0.1"]}, "List each once"),
    ({"simulation.refined_step": 0.1}, "refined_step = 0.1: this does not divide the step 0.25"),
    ({"simulation.observe": [1, 2.5]}, "simulation.observe = 2.5: this is outside"),
    ({"simulation.observe": "-tau"}, "outside"),
    ({"simulation.save_wiener": "yes"}, "write true or false"),
    ({"payoffs.up": "x1(T + 1)"}, "payoffs.up = .*outside the run"),
    ({"cases": {"a": {"tua": 1}}}, "cases.a.tua = 1: .*Did you mean 'tau'"),
    ({"cases": {"a": {}, "b": {"tau": -1}}}, "in cases.b, .*advanced"),
    ({"cases": {"../a": {}}}, "cannot name a folder"),
    ({"cases": {"A": {}, "a": {}}}, "'A' and 'a' differ only in letter case"),
    ({"title": "two\nlines"}, "give one line"),
    ({"sweep": {"tau": []}}, r"sweep.tau = \[\]: the list is empty"),
]
CODE = [
    "__import__('os').mkdir('ran')",
    "open('ran', 'w')",
    "x1.__class__",
    "exec(x1)",
    "(lambda: 1)()",
    "x1; import os",
]
EXCESSES = [
    (drift("9^9^9^9"), "not a finite real number"),
    (drift("1e999"), "too large"),
    (drift("(" * 5000 + "x1" + ")" * 5000), "nests more than 200 deep"),
    (drift("-" * 5000 + "x1"), "nests more than 200 deep"),
    (drift("x1^" * 5000 + "2"), "nests more than 200 deep"),
    (drift("x1+" * 70_000 + "1"), "longer than 200,000 characters"),
    (drift("0 < (" * 40 + "x1" + ") < 1" * 40), "pass 10,000,000 characters"),
    (drift(integrals(1, 10**9)), "from 1 to 256 nodes"),
    (drift(integrals(4, 64)), "over 250,000 terms"),
    (drift(integrals(150, 1)), "integrals nest more than 4 deep"),
    (drift("+".join(f"x1(t - {i + 1})" for i in range(1001))), "more than 1,000 delays"),
    (drift("x1(t - 1e-300)"), "lost in rounding"),
    (drift("x1(t - 1e308)"), "is above 1e.50"),
    (drift("x1(t - 1e308 - 1e308)"), "not finite"),
    (drift("x1(t - 1e-8)"), "-bridge"),
    ({"model.parameters": doubling(2, 100)}, "not a finite real number"),
    ({"model.parameters": doubling("r", 100)}, "model.parameters.p.*pass 10,000,000 characters"),
    ({"model.parameters": {f"p{i}": 1 for i in range(10_001)}}, "more than 10,000 entries"),
    (large(1001), "from 1 to 1,000 states"),
    (large(501, drift={"A": [[1] * 501] * 501}), "over 250,000 terms"),
    (large(130, noise={"A": [[1] * 130] * 130}, calculus="stratonovich"), "2,000,000 terms"),
    (large(25, drift={"f": ["1+" * 90_000 + "1"] * 25}), "larger than 4 MiB|4,000,000 characters"),
    ({"model.noise": [{}] * 1001}, "over 1,000 Wiener processes"),
    ({"model.end_time": 1e308}, "model.end_time = 1e.308: use a time from"),
    ({"model.end_time": 1e-320}, "use a time from"),
    ({"model.end_time": 10**400}, "not a finite number"),
    ({"model.end_time": 1e9}, "steps = 0.5: .*more than 10,000,000 mesh points"),
    ({"simulation.steps": 1e-320}, "steps = 1e-320: .*more than 10,000,000 mesh points"),
    ({"simulation.steps": 1e308}, "far longer than end_time"),
    ({"simulation.refined_step": "2^-60"}, "refined_step = '2.-60': .*mesh points"),
    ({"simulation": {"schemes": "em", "steps": 1e-6, "observe": "grid"}}, "1,000,000 times"),
    ({"trials": 1e30}, "trials = .*use a whole number from 1 to"),
    ({"cases": {f"c{i}": {} for i in range(1001)}}, "more than 1,000"),
    (drift(integrals(2, 30)) | {"cases": {f"c{i}": {} for i in range(999)}}, "Split the study"),
]


@pytest.fixture
def refusal(cli, tmp_path, monkeypatch):
    """The command's message, having checked all else that a refusal promises."""

    def started(*_, **__):
        pytest.fail("a cluster was started")

    monkeypatch.setattr(distributed.SpecCluster, "__init__", started)
    monkeypatch.setattr(distributed.Client, "__init__", started)
    monkeypatch.chdir(tmp_path)

    def run(*arguments, out="new/out.zarr"):
        before = set(tmp_path.rglob("*"))
        status, printed, message = cli("run", *arguments, "--out", out)
        assert (status, printed) == (2, "")
        assert re.fullmatch(r"Error: .{20,600}\n", message)
        assert set(tmp_path.rglob("*")) == before
        return message.removeprefix("Error: ").strip()

    return run


@pytest.mark.parametrize(
    ("changes", "message"),
    [*MISTAKES, *EXCESSES, *((drift(code), r"model.drift.f\[0\]") for code in CODE)],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_study_is_refused_by_the_command_and_by_python(refusal, tmp_path, changes, message):
    study = changed(changes)
    assert re.search(message, refusal(write_study(tmp_path / "study.toml", study)))
    with pytest.raises(InputError, match=message):
        pipeline.run(study, tmp_path / "out.zarr")
    assert [x.name for x in tmp_path.iterdir()] == ["study.toml"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("seed = 1\n[simulation]\nsteps = [2^-2]\n", r"line 3: 'steps = \[2\^-2\]' .*quotes"),
        ("[model]\nstate = “x”\n", "line 2: .*straight quotes"),
        ("[model.noise]\ng = 1\n[model.noise]\n", r"line 3: .*\[\[model.noise\]\]"),
        ('[model]\nhistory = "data\\past.csv"\n', "line 2: .*forward slashes"),
        ("seed = [1,\n", "line 1"),
        ('[model]\nstate = "µ"\n'.encode("cp1252"), "line 2: .*Save the file as UTF-8"),
        ("[model.parameters]\nµ = 1\n".encode("cp1252"), "line 2: .*Save the file as UTF-8"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not a text file"),
        ("", "model is missing"),
        ("seed = " + "[" * 5000 + "]" * 5000, "nests too deeply"),
        ("a." * 500_000 + "a = 1", "nests too deeply"),
        ("seed = " + "9" * 5000, "huge integer"),
        ("seed = 0x" + "f" * 5000 + "\n[model]\n[simulation]", "seed = a very large int"),
        ("#" * 5_000_000, "larger than 4 MiB"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_bad_file_is_refused(refusal, tmp_path, content, message):
    path = tmp_path / "study.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    assert re.search(message, refusal(path))
    with pytest.raises(InputError, match=message):
        Study.load(path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["stduy.toml"], "no such file or bundled study. Did you mean 'study.toml'"),
        (["indivisble"], "Did you mean 'indivisible'"),
        (["~nobody-at-all/study.toml"], "no such file"),
        (["study.toml", "--trials", "many"], "trials = 'many'"),
        (["study.toml", "--set", "tau"], "write key=value"),
        (["study.toml", "--set", "tau=2"], "Did you mean model.parameters.tau"),
        (["study.toml", "--set", "model.parameters.tua=2"], "Did you mean 'tau'"),
        (["study.toml", "--set", "model.noise[1].g=2"], "count from 0"),
        (["study.toml", "--set", "model.end_time=nan"], "model.end_time = nan"),
        (["study.toml", "--set", "cases.a.tau=2", "--set", "model.parameters.τ=3"], "every case"),
    ],
)
def test_bad_arguments_are_refused(refusal, tmp_path, arguments, message):
    write_study(tmp_path / "study.toml", GOOD)
    assert re.search(message, refusal(*arguments))


def test_an_output_that_cannot_be_written_is_refused(refusal, tmp_path):
    path = write_study(tmp_path / "study.toml", GOOD)
    assert "study.toml/out.zarr" in refusal(path, out="study.toml/out.zarr")
    with pytest.raises(InputError, match=r"study\.toml/out\.zarr"):
        pipeline.run(GOOD, path / "out.zarr")


def test_python_values_without_end_or_order_are_refused():
    endless, wide = [], [0] * 100
    endless.append(endless)
    for _ in range(6):
        wide = [wide] * 100
    for value, message in [
        (itertools.count(), "more than 1,000,000 entries"),
        (endless, "nests too deeply"),
        (wide, "past 5,000,000 entries"),
        ({1, 2}, "no order"),
    ]:
        with pytest.raises(InputError, match=f"simulation.observe.*{message}"):
            Study.from_dict(GOOD | {"simulation": GOOD["simulation"] | {"observe": value}})


def test_the_wrong_kind_of_argument_is_refused():
    model = Model.from_dict(GOOD["model"])
    for call in (lambda: Model(GOOD["model"]), lambda: Study(GOOD), lambda: load_study(model)):
        with pytest.raises(InputError, match=r"from_dict|goes in a dict"):
            call()


def places(value, key=""):
    if isinstance(value, dict | list):
        for name, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield f"{key}{name}"
            yield from places(entry, f"{key}{name}.")


def test_random_tables_are_planned_or_raise_our_own_error():
    optional = ["seed", "cases", "model.initial", "model.calculus", "model.noise.0.A"]
    optional += [f"simulation.{x}" for x in ("reference", "observe", "save_wiener")]
    keys = [*places(GOOD), *optional]
    values = [0, 1, -1, 0.5, 3, 1e308, -1e308, 1e-320, 1e40, 1e-40, np.inf, np.nan, 10**5000, True]
    values += ["", " ", "x1", "t", "r", "T", "tau", "grid", "em", "1/0", "\0", "\ud800", "a.csv"]
    values += [b"1", 1j, datetime.date(2000, 1, 1), object(), print, np.ones((2, 2)), np.array(2)]
    values += [[], {}, [[]], [{}], [None], {1: 2}, {"a": {}}, {"a": {"tau": 2}}, {"csv": "\0"}]
    rng, accepted = np.random.default_rng(0), 0
    for trial in range(1500):
        first, second = (values[i] for i in rng.integers(len(values), size=2))
        value = [first, first, first, [first], [first, second], [[first, second]] * 2][trial % 6]
        study = changed({keys[rng.integers(len(keys))]: value})
        if rng.integers(2) and isinstance(study["simulation"], dict):
            study["simulation"].pop("refined_step", None)
        try:
            checked = load_study(study)
            for case in checked.cases.values():
                Plan(case).shard_size(checked.trials)
        except InputError:
            continue
        stored = json.loads(json.dumps(checked.table, allow_nan=False))
        assert fingerprint(load_study(stored).canonical) == fingerprint(checked.canonical)
        accepted += 1
    assert 50 < accepted < 500
