"""Reading `[sweep]`: each point is the plain study with its values, and is checked as one."""

import json
import pickle

import numpy as np
import pytest

from pipeline import Study
from pipeline.study.checking import check_study, fingerprint, load_study
from sddecore import InputError, Model
from sddecore.expressions.graph import evaluate
from sddecore.expressions.leaves import Parameter
from sddecore.schemes.formula import formula
from sddecore.schemes.names import read_scheme
from tests.support import scalar_model


def study(sweep, f="K*x(t - tau)", parameters=None, top=None, **model):
    model = scalar_model(f, parameters={"K": 1, "tau": 1} | (parameters or {}), **model)
    simulation = {"schemes": "em-li", "steps": 0.25}
    return {"model": model, "simulation": simulation, "sweep": sweep} | (top or {})


def equation_of(table):
    return check_study(table).cases[""].model.equation


@pytest.mark.parametrize(
    ("written", "values"),
    [
        ({"from": 0.1, "to": 1, "count": 10}, [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]),
        ({"from": 0.3, "to": -0.1, "count": "2 + 3"}, [0.3, 0.2, 0.1, 0, -0.1]),
        ({"from": 1e-3, "to": 10, "count": 5, "log": True}, [0.001, 0.01, 0.1, 1, 10]),
        ({"from": 2, "to": 2, "count": 1, "log": True}, [2]),
        ([0.5, "pi/4", "3*tau*T"], [0.5, np.pi / 4, 3]),
        (np.arange(3), [0, 1, 2]),
        (7, [7]),
    ],
)
def test_the_values_are_those_that_people_would_select(written, values):
    assert equation_of(study({"K": written})).swept["K"].tolist() == values


def test_points_are_every_combination_in_the_order_written():
    equation = equation_of(study({"τ": [0, 1], "K": [3, 4, 5]}))
    assert list(equation.swept) == ["tau", "K"]
    assert equation.points.tolist() == [[tau, K] for tau in (0, 1) for K in (3, 4, 5)]
    assert equation.delay_parameters == [0]
    assert equation_of(study({})).points.shape == (1, 0)


def test_each_point_has_the_plain_studys_value_everywhere():
    def values(sweep, K, x):
        table = study(
            sweep,
            f="gain*sin(x)",
            g="x^K + K",
            parameters={"K": K, "gain": "sqrt(K) + r"},
            history="K*exp(t)",
            random={"r": "uniform(-K, K^2)"},
            bounds={"x": ["-K", "inf"]},
            events={"e": {"rate": "K", "set": {"x": "s/K"}, "random": {"s": "normal(0, K)"}}},
            calculus="stratonovich",
            top={"payoffs": {"p": "max(x, K)"}},
        )
        table["model"]["drift"]["A"] = "-gain"
        case = check_study(table).cases[""]
        equation = case.model.equation
        step = formula(equation, read_scheme("milstein-li")).vector
        roots = [*equation.expressions, *step, *case.payoffs.values()]
        return [float(evaluate(e, lambda leaf: K if leaf is Parameter(0) else x)) for e in roots]

    for K in (1, 2.5):
        for x in (0.0, 0.7):
            assert values({"K": [1, 2.5]}, K, x) == pytest.approx(values({}, K, x), rel=1e-14)


def test_the_fingerprint_follows_the_points_and_not_their_spelling():
    def of(*arguments, **more):
        return fingerprint(check_study(study(*arguments, **more)).canonical)

    usual = of({"K": [1, 2], "tau": [1]})
    assert usual == of({"K": {"from": 1, "to": 2, "count": 2}, "τ": "2/2"}, parameters={"K": 9})
    assert usual == of({"K": [1, 2], "tau": [1]}, top={"title": "A title"})
    others = [{"K": [2, 1], "tau": [1]}, {"tau": [1], "K": [1, 2]}, {"K": [1, 2]}, {}]
    assert len({usual, *map(of, others)}) == 5


def test_a_sweep_survives_json_and_pickling_and_takes_a_model():
    table = study({"tau": {"from": 0, "to": 1, "count": 3}, "K": [1, 2]}, top={"title": "Gains"})
    expected = check_study(table).canonical
    made = Study.from_dict(table | {"model": Model.from_dict(table["model"])})
    unpickled = pickle.loads(pickle.dumps(made))
    for again in (json.loads(json.dumps(made.to_dict())), unpickled.to_dict()):
        assert (load_study(again).canonical, load_study(again).title) == (expected, "Gains")


def test_cases_and_settings_change_what_is_not_swept():
    cases = {"cases": {"off": {"K": 0}, "on": {}}}
    checked = load_study(study({"tau": [0, 1]}, top=cases), ["sweep.tau=[1, pi]"])
    for case in checked.cases.values():
        assert case.model.equation.swept["tau"].tolist() == [1, np.pi]
        assert check_study(case.table).canonical == case.canonical
    with pytest.raises(InputError, match=r"tau is swept. Set sweep.tau"):
        load_study(study({"tau": [0, 1]}), ["model.parameters.tau=2"])


def spaced(count, **more):
    return {"from": 1, "to": 2, "count": count} | more


K = {"K": [1, 0, -1]}
MEASURED = {"time": [-1, 0], "values": [1, 1]}
REFUSED = [
    (study([1, 2]), "sweep = .*expected a table"),
    (study({"k": [1]}), "sweep.k = .*not an entry of model.parameters. Did you mean 'K'"),
    (study({"x": [1]}), "not an entry of model.parameters"),
    (study({"K": [1], "seed": 3}), "sweep.seed = 3: .*wrong place"),
    (study({"tau": [1], "τ": [2]}), "names tau twice"),
    (study({"K": spaced(0)}), "sweep.K.count = 0: use a whole number from 1"),
    (study({"K": spaced(1)}), "one value cannot be both ends"),
    (study({"K": spaced(3, to=1)}), "the value 1 comes twice"),
    (study({"K": spaced(3, to=0, log=True)}), "cannot reach or cross 0"),
    (study({"K": spaced(3, step=1)}), "sweep.K.step = 1: unknown key"),
    (study({"K": {"from": 1, "to": 2}}), "sweep.K.count is missing"),
    (study({"K": [1, float("nan")]}), "not a finite number"),
    (study({"K": [[1, 2]]}), "expected a number"),
    (study({"K": ["2*K"]}), "defined from itself"),
    (study({"K": ["tau"], "tau": [1]}), "cannot depend on the swept parameter tau"),
    (study({"K": spaced(1001), "tau": spaced(1000)}), "1,001,000 points.*limit is 1,000,000"),
    (study({"K": spaced(1000), "tau": spaced(600)}, top={"cases": {"a": {}, "b": {}}}), "in all"),
    *(
        (study({name: [1]}, name, {name: 1}), f"sweep.{name}: .*dimension of the store")
        for name in ("time", "step", "Trial", "state")
    ),
    (study({"K": [1], "k": [1]}, "K*k", {"k": 1}), "'K' and 'k' differ only in letter case"),
    (study(K, "x", {"unused": "2*K"}), "neither the model nor a payoff depends on K"),
    (study(K, top={"cases": {"a": {"K": 1}}}), "cases.a.K: K is swept"),
    (study(K, end_time="2 + K"), "end_time = .*swept parameter K"),
    *(
        (study(K, top={"simulation": {"schemes": "em", "steps": 1} | x}), "swept parameter K")
        for x in ({"steps": "K"}, {"observe": ["K"]}, {"refined_step": "K"})
    ),
    (study(K, events={"e": {"at": "K"}}), "e.at = 'K' where K = -1: a time is negative"),
    (study(K, max_delay="K"), "max_delay = 'K': .*swept parameter K"),
    (study(K, "integral(x, s, 0, 1, K)"), "number of nodes cannot depend on the swept parameter K"),
    (study(K, "x/K"), "divides by zero where K = 0"),
    (study(K, "a*x", {"a": "sqrt(K)"}), "parameters.a = .*not a finite real number where K = -1"),
    (study(K | {"tau": [0, 2]}, "x(t - tau - K)"), "advanced.* where K = -1 and tau = 0"),
    (study({"K": [0.5, 2]}, "x(K*t)"), "advanced.* at t = 1 where K = 2"),
    (study({"tau": [1, 1e-12]}), "lost in rounding.* where tau = 1e-12"),
    (study({"tau": [0, 2]}, history=MEASURED), "must cover -2 to 0"),
    (study({"tau": [0, 2]}, history=None, initial=1), "history is missing"),
    (study({"tau": [0, 1, 3]}, history="log(t + 2)"), "not finite at t = -3 where tau = 3"),
    (study({"K": [2, 0.3]}, history="1/(t + K)"), "not finite between .* where K = 0.3"),
    (study(K, "x", history="1/(t + K)"), "history = .*divides by zero where K = 0"),
    (study(K, random={"r": "normal(0, K)"}), "deviation is negative where K = -1"),
    (study(K, events={"e": {"rate": "K"}}), "rate is negative where K = -1"),
    (study(K, bounds={"x": [-5, "K"]}), "start is outside the bounds where K = 0"),
]


@pytest.mark.parametrize(("table", "message"), REFUSED, ids=[x for _, x in REFUSED])
def test_a_bad_sweep_or_one_bad_point_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        load_study(table)


def test_each_point_needs_only_the_history_that_it_reads():
    assert equation_of(study({"tau": [0, 1, 3]}, history="sqrt(t + tau)")).delay_parameters == [0]
