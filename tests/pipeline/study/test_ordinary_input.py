"""A study as people write it is the same study as a clean file."""

import copy
import json
import re
from fractions import Fraction

import numpy as np
import pytest
import sympy

import pipeline
from pipeline import Study
from pipeline.preview.study import as_source
from pipeline.study.bundled import bundled_studies
from pipeline.study.checking import fingerprint, load_study
from sddecore import Model, solve
from tests.support import assert_same_trials, scalar_model

CLEAN = """\
trials = 1000
seed = 1

[model]
state = ["theta"]
end_time = 2
history = ["1 + xi*t + nu"]
parameters = { tau = 0.3, sigma = 0.25, mu = -0.5 }
random = { xi = "normal(0, 1)", nu = "uniform(0, 1)" }

[model.drift]
A = [["mu"]]
f = ["log(1 + theta^2) - theta(t - 0.6)"]

[[model.noise]]
g = ["sigma*theta(t - tau)*theta"]

[simulation]
schemes = ["milstein-li"]
steps = [0.25]
refined_step = 0.125
observe = [2]

[payoffs]
up = "theta > 1"
mean = "path_mean(theta)"
"""


def edited(*pairs):
    text = CLEAN
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


GREEK = edited("theta", "θ", "tau", "τ", "sigma", "σ", "xi", "ξ", "nu", "\u03bd")
GREEK = re.sub(r"\bmu\b", "\u00b5", GREEK)  # the micro sign
SPELLINGS = {
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, big-endian, with no mark": CLEAN.encode("utf-16-be"),
    "code page in a comment": ("# Modèle de Itô – été\n" + CLEAN).encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "layout": edited(" = ", "\t=", "\n[", "\n# τ = 1 isn't \"here\n  [", " + ", "+"),
    "key order": edited(
        *("tau = 0.3, sigma = 0.25", "sigma = 0.25, tau = 0.3"),
        *('up = "theta > 1"\n', "", 'path_mean(theta)"\n', 'path_mean(theta)"\nup = "theta > 1"'),
    ),
    "scheme in capitals": edited("milstein-li", "Milstein-LI"),
    "1e3 trials": edited("1000", "1e3"),
    "trials as an expression": edited("1000", '"10^3"'),
    "bare values": edited(
        *('[["mu"]]', '"mu"', '["', '"', '"]', '"', "[0.25]", "0.25", "[2]", "2"),
        *("[[model.noise]]", "[model.noise]"),
    ),
    "Greek": GREEK,
    "Greek and Latin mixed": edited("sigma*theta(t - tau)", "σ*θ(t - τ)"),
    "typeset signs": edited("-0.5", "−0.5", " - ", "\u00a0− ", "sigma*", "sigma·", "^2", "²"),
    "powers": edited("^", "**", "[0.25]", '["2^-2"]', "0.125", '"1/8"'),
    "ln": edited("log", "ln"),
    "the present": edited(")*theta", ")*theta(t)", "theta^2", "theta(t - 0)^2"),
    "a delay in front": edited("t - 0.6", "-0.6 + t"),
    "a multiple of a delay": edited("t - 0.6", "t - 2*tau"),
    "a delay with rounding": edited("t - tau", "t - 0.1 - 0.2", "t - 0.6", "t - 6*0.1"),
    "parameters from parameters": edited("0.25,", '"mu^2",', "-0.5", '"-T/4"'),
    "end_time from parameters": edited("end_time = 2", 'end_time = "-1/mu"', "[2]", '"T"'),
    "defaults written out": edited("end_time", 'calculus = "Itô"\nend_time', "observe = [2]", ""),
}
OTHER_STUDIES = [
    ("seed = 1", "seed = 2"),
    ("end_time = 2", "end_time = 2.5"),
    ("xi*t + nu", "nu*t + xi"),
    ("end_time", "initial = 1\nend_time"),
    ("end_time", 'calculus = "stratonovich"\nend_time'),
    ("sigma = 0.25", "sigma = 0.25000000000000006"),
    ("normal(0, 1)", "lognormal(0, 1)"),
    ("normal(0, 1)", "normal(0, 2)"),
    ('[["mu"]]', '[["-mu"]]'),
    ("t - 0.6", "t - 0.6000000001"),
    ("log(1 + theta^2) - theta", "log(1 + theta)^2 - theta"),
    ("sigma*theta(t - tau)*theta", "sigma*(theta(t - tau)*theta)"),
    ("[[model.noise]]", "[[model.noise]]\n[[model.noise]]"),
    ("[simulation]", "[[model.noise]]\n[simulation]"),
    ("milstein-li", "milstein-simple-li"),
    ("[0.25]", "[0.5]"),
    ("0.125", "0.0625"),
    ("[2]", "[1, 2]"),
    ("observe", 'reference = "em"\nobserve'),
    ("observe", "save_wiener = true\nobserve"),
    ("theta > 1", "theta >= 1"),
    ("path_mean", "path_max"),
    ("up =", "above ="),
    ("[payoffs]", "[cases.a]\n[payoffs]"),
    ("[payoffs]", "[cases.a]\nmu = 1\n[payoffs]"),
]


@pytest.fixture
def save(tmp_path):
    folder = tmp_path / "mes études"
    folder.mkdir()

    def write(content, name="modèle 1.toml"):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return folder / name

    return write


def identity(study, *settings):
    checked = load_study(as_source(study), settings)
    return fingerprint(checked.canonical), checked.heading["trials"]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_spelling_is_the_same_study_and_stays_so_in_a_store(save, cli, spelling):
    path, clean = save(SPELLINGS[spelling]), save(CLEAN, "clean.toml")
    assert identity(path) == identity(clean)
    stored = json.loads(json.dumps(Study.load(path).to_dict(), allow_nan=False))
    assert identity(Study.from_dict(stored)) == identity(clean)
    assert cli("plan", path).status == 0


def test_spellings_give_the_same_numbers(save):
    def numbers(content):
        model = Model.from_dict(Study.load(save(content)).to_dict()["model"])
        return solve(model, "em-li", step=0.25, trials=3).state.tobytes()

    assert set(map(numbers, SPELLINGS.values())) == {numbers(CLEAN)}


def test_studies_that_differ_have_different_fingerprints(save):
    texts = [CLEAN, *(edited(*change) for change in OTHER_STUDIES)]
    assert len({identity(save(text)) for text in texts}) == len(texts)


@pytest.mark.parametrize("name", bundled_studies())
def test_a_bundled_study_survives_the_store(name):
    assert identity(json.loads(json.dumps(Study.load(name).to_dict()))) == identity(name)


@pytest.mark.parametrize("name", ["lambda", "gamma", "beta", "S", "I", "E", "N", "T", "e", "λ"])
def test_names_that_mean_something_to_python_or_sympy_are_free(name):
    as_state = scalar_model(f"{name} + {name}(t - 1)", history=3, state=name)
    as_parameter = scalar_model(f"{name}*x", history=3, parameters={name: 2})
    for table in (as_state, as_parameter):
        assert solve(Model.from_dict(table), "em", step=1, trials=1).state[0, -1, 0] == 9


@pytest.mark.parametrize(
    ("setting", "change"),
    [
        ("model.parameters.τ=pi/4", ("tau = 0.3", 'tau = "pi/4"')),
        ("model.parameters.mu = −1", ("-0.5", "-1")),
        ("simulation.steps=[2^-1, max(1, 2)]", ("[0.25]", "[0.5, 2]")),
        ("simulation.schemes=[em,mm]", ('"milstein-li"', '"em", "mm"')),
        ("model.noise[0].g=theta", ("sigma*theta(t - tau)*", "")),
        ("trials=1e6", ("1000", "1_000_000")),
    ],
)
def test_set_is_the_same_as_editing_the_file(save, setting, change):
    assert identity(save(CLEAN), setting) == identity(save(edited(*change), "edited.toml"))


def test_a_case_may_spell_a_parameter_its_own_way(save):
    plain, greek = (CLEAN + case for case in ("[cases.a]\ntau = 1", "[cases.a.parameters]\nτ = 1"))
    assert identity(save(plain)) == identity(save(greek, "greek.toml"))


def test_python_values_stand_for_their_plain_forms(save):
    clean = Study.load(save(CLEAN)).to_dict()
    table = copy.deepcopy(clean) | {"trials": np.int64(1000)}
    table["model"]["state"] = iter(["theta"])
    table["model"]["parameters"] = {
        sympy.Symbol("tau"): sympy.Rational(3, 10),
        "sigma": Fraction(1, 4),
        "mu": np.longdouble(-0.5),
    }
    table["model"]["drift"]["A"] = sympy.Matrix([sympy.Symbol("mu")])
    table["simulation"] |= {"steps": 2.0 ** -np.arange(2, 3), "observe": range(2, 3)}
    table["simulation"] |= {"save_wiener": np.False_, "reference": None}
    assert identity(json.loads(json.dumps(Study.from_dict(table).to_dict()))) == identity(clean)


def test_a_measured_history_is_found_beside_the_study_and_kept_in_the_store(save, client, tmp_path):
    measured = save("Mesures\n\nt;θ\n-0,6;1,5\n0;2\n", "passé récent.csv")
    path = save(edited('["1 + xi*t + nu"]', '"passé récent.csv"') + "[cases.a]\n[cases.b]\nmu = 0")
    before = identity(path)
    tree = pipeline.run(path, tmp_path / "résultat 1.zarr", client, trials=4, progress=False)
    measured.write_text("-0.6,1.5\n0,2.5")
    assert identity(path) != before
    measured.unlink()
    stored = json.loads(tree.attrs["study"])
    assert stored["model"]["history"] == {"time": [-0.6, 0], "values": [[1.5], [2]]}
    assert identity(stored)[0] == before[0] == tree.attrs["fingerprint"]


def test_a_traced_model_runs_and_is_stored_like_its_text(save, client, tmp_path):
    study = Study.load(save(CLEAN + "[cases.a]\ntau = 0.5")).to_dict() | {"trials": 4}
    model = Model.from_functions(
        **{key: study["model"][key] for key in ("state", "end_time", "parameters", "random")},
        history=lambda t, xi, nu: 1 + xi * t + nu,
        linear_drift="mu",
        drift=lambda t, x: np.log(1 + x**2) - x(t - 0.6),
        noise=lambda t, x, sigma, tau: sigma * x(t - tau) * x,
    )
    trees = [
        pipeline.run(study | {"model": given}, tmp_path / name, client, progress=False)
        for name, given in (("text", study["model"]), ("traced", model))
    ]
    assert trees[0].attrs["fingerprint"] == trees[1].attrs["fingerprint"]
    assert_same_trials(tmp_path / "text", tmp_path / "traced", group="a")
