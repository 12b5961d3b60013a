"""Reading networks and inputs: names, checks, and tables that hold arrays."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

from pipeline import Study
from pipeline.study.checking import check_study, fingerprint
from sddecore import InputError, Model
from sddecore.frontend import with_arrays, without_arrays

pytestmark = pytest.mark.filterwarnings("ignore:.*has the length 0")  # NET means one

NET = {"weights": [[0, 1, 0], [0, 0, 2], [3, 4, 0]], "lengths": [[0, 1, 0], [0, 0, 2], [3, 0, 0]]}
NET |= {"delay": "length/speed", "term": "source.x - x"}
PARAMETERS = {"speed": 2, "lag": 0.5, "w": {"nodes": [1, 2, 0]}}
MODEL = {
    "nodes": 3,
    "state": "x",
    "end_time": 2,
    "history": "cos(node)",
    "parameters": PARAMETERS,
    "drift": {"f": "w*net + u(t - lag)"},
    "noise": {"g": 0.1},
    "coupling": {"net": NET},
    "inputs": {"u": {"time": [-1, 0, 2], "values": [1, 2, 3]}},
}
SIMULATION = {"schemes": "em-li", "steps": 0.5}


def study(model=None, net=None, folder=None, **keys):
    model = MODEL | {"coupling": {"net": NET | (net or {})}} | (model or {})
    return check_study({"model": model, "simulation": SIMULATION} | keys, folder)


def test_a_table_needs_no_file_and_survives_pickling_and_the_store(tmp_path):
    labels = ["b", "c", "a"]
    pd.DataFrame(NET["weights"], labels, labels).to_csv(tmp_path / "weights.csv")
    (tmp_path / "w.csv").write_text("a,0.0\nb,1.0\nc,2.0\n")
    (tmp_path / "v.csv").write_text("5\n6\n7\n")
    (tmp_path / "u.csv").write_text("t,u\n-1,1\n0,2\n2,3\n")
    files = {"parameters": PARAMETERS | {"w": {"nodes": "w.csv"}}, "inputs": {"u": "u.csv"}}
    cases = {"slow": {"speed": 1}, "plain": {}, "other": {"w": {"nodes": "v.csv"}}}
    checked = study(files, {"weights": "weights.csv"}, tmp_path, cases=cases)
    assert checked.cases["plain"].canonical == study().canonical
    assert checked.cases["other"].model.equation.network.values.tolist() == [[5], [6], [7]]
    for file in tmp_path.iterdir():
        file.unlink()

    table, arrays = without_arrays(checked.table)
    stored = with_arrays(json.loads(json.dumps(table)), arrays.__getitem__)
    for again in (Study(checked).to_dict(), pickle.loads(pickle.dumps(Study(checked))).to_dict()):
        assert fingerprint(check_study(again).canonical) == fingerprint(checked.canonical)
    assert check_study(stored).cases["slow"].model.equation.network.labels == tuple(labels)


def test_cases_share_arrays_that_the_caller_cannot_change():
    values = np.array([1.0, 2, 3])
    inputs = {"inputs": {"u": {"time": [-1, 0, 2], "values": values}}}
    a, b = (
        x.model.equation for x in study(inputs, cases={"a": {}, "b": {"speed": 1}}).cases.values()
    )
    values[0] = 9
    assert a.inputs[0].values is b.inputs[0].values and a.inputs[0].values[0, 0] == 1
    assert a.couplings[0].weight is b.couplings[0].weight
    assert not a.couplings[0].weight.flags.writeable


def test_the_fingerprint_follows_every_array():
    variants = [
        study(),
        study(net={"weights": np.transpose(NET["weights"])}),
        study(net={"weights": np.multiply(NET["weights"], 2)}),
        study(net={"lengths": np.multiply(NET["lengths"], 2)}),
        study(net={"delay": "length"}),
        study(net={"term": "source.x"}),
        study({"parameters": PARAMETERS | {"w": {"nodes": [1, 2, 3]}}}),
        study({"noise": {"g": 0.1, "shared": True}}),
        study({"inputs": {"u": {"time": [-1, 1, 2], "values": [1, 2, 3]}}}),
        study({"inputs": {"u": {"time": [-1, 0, 2], "values": [1, 2, 4]}}}),
    ]
    assert len({fingerprint(x.canonical) for x in variants}) == len(variants)


def test_the_words_of_networks_are_free_in_other_models():
    model = {"state": ["mean", "source"], "end_time": 1, "history": [1, 2]}
    model["parameters"] = {"node": 1, "sum": 2, "length": 3, "nodes": 4}
    model["drift"] = {"f": ["mean(t - node)*sum", "source(t - length)/nodes"]}
    assert Model.from_dict(model).delays == (1, 3)


MEASURED = {"history": {"time": [-1.5, 0], "values": [1, 1]}}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"model": {"nodes": None}}, "model.coupling belongs to a network. Add model.nodes"),
        ({"model": {"coupling": NET}}, r"each coupling needs a name"),
        ({"model": {"state": "node"}}, "'node' is already 'node' in model.state"),
        ({"model": {"state": "net"}}, "'net' is already"),
        ({"model": {"parameters": PARAMETERS | {"length": 1}}}, "'length' is already"),
        ({"model": {"history": None, "initial": 1}}, "history is missing"),
        ({"model": {"history": "1/w"}}, "divides by zero where node = 2"),
        ({"model": {"history": "log(t + 1.25)"}}, "not finite at t = -1.5"),
        ({"model": MEASURED, "sweep": {"speed": [2, 1]}}, "must cover -3 to 0"),
        ({"model": {"drift": {"f": "mean(x)"}}}, "belong in payoffs. In the equations, use a coup"),
        ({"model": {"drift": {"f": "source.x"}}}, "A coupling's term may read"),
        ({"model": {"drift": {"f": "x(t - w)"}}}, "Only the edges of a coupling"),
        ({"model": {"drift": {"f": "u(t - x)"}}}, "time of the input u cannot depend on a state"),
        ({"model": {"noise": {"g": 1, "shared": "yes"}}}, "true or false"),
        ({"model": {"noise": {"g": "net"}, "calculus": "stratonovich"}}, "the coupling net"),
        (
            {
                "model": {"noise": {"g": "net"}, "calculus": "stratonovich"},
                "net": {"term": "source.x"},
            },
            "which can read a state with no delay",
        ),
        (
            {
                "model": {
                    "noise": [{"g": 1}, {"g": 1, "shared": True}],
                    "correlation": np.ones((2, 2)),
                }
            },
            "a shared noise cannot be correlated",
        ),
        ({"model": {"bounds": {"x": ["w - 1", 9]}}}, "outside the bounds where node = 1"),
        ({"net": {"term": None}}, "net.term is missing"),
        ({"net": {"term": "net"}}, "cannot depend on a coupling"),
        ({"net": {"term": "source.x(t - 1)"}}, "already read one delay ago"),
        ({"net": {"term": "source.y"}}, "unknown name 'source.y'"),
        ({"net": {"lengths": None}}, "uses length, but its edges have none"),
        ({"net": {"delay": "source.w"}}, "not on the source"),
        ({"net": {"delay": "t"}}, "cannot depend on t"),
        ({"net": {"delay": "length - 1"}}, "negative or not finite where length = 0"),
        ({"sweep": {"speed": [1, -1]}}, "negative or not finite where speed = -1"),
        ({"sweep": {"w": [1, 2]}}, "has a value for each node, so it cannot be swept"),
        ({"sweep": {"lag": [1, 1.5]}}, r"inputs.u runs from t = -1 to 2.*t = -1.5 where lag = 1.5"),
        ({"model": {"end_time": 3}}, r"inputs.u runs from t = -1 to 2, but it is read at t = 2.5"),
        ({"model": {"inputs": {"u": 1}}}, "A constant belongs in model.parameters"),
        ({"model": {"inputs": {"u": {"time": [0], "values": [1]}}}}, "at least two times"),
        (
            {"model": {"inputs": {"u": {"time": [0, 2], "values": np.eye(2)}}}},
            "each of the 3 nodes",
        ),
        (
            {"model": {"inputs": {"u": {"time": [0, 2], "values": [1, np.nan]}}}},
            r"entry \[1\]: nan",
        ),
        ({"payoffs": {"p": "x"}}, r"x differs from node to node.*mean\(x\)"),
        ({"payoffs": {"p": "path_max(mean(x)*w)"}}, "w differs from node to node"),
        ({"payoffs": {"p": "sum(net)"}}, "only inside path_mean"),
        ({"payoffs": {"p": "path_max(mean(path_min(x)))"}}, "cannot hold another"),
        ({"payoffs": {"p": "x(0.5)"}}, "differs from node to node"),
        ({"payoffs": {"p": "u(t + 1)"}}, "it is read at t = 3"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_a_bad_network_or_input_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        study(**given)


def test_too_many_delays_point_to_networks():
    drift = {"f": " + ".join(f"x(t - {1 + i / 2000})" for i in range(1001))}
    with pytest.raises(InputError, match=r"more than 1,000 delays.*model.nodes"):
        Model.from_dict({"state": "x", "end_time": 1, "history": 1, "drift": drift})


ONE, EACH = [[1], [2.5], [3]], [[1, 4, 7], [2.5, 5, 8], [3, 6, 9]]
INPUT_FILES = {
    "no header": ("-1,1\n0,2.5\n2,3\n", ONE),
    "another heading": ("Zeit;Strom\n2;3\n0;2,5\n-1;1\n", ONE),
    "one of several": ("v,u,time\n0,1,-1\n0,2.5,0\n0,3,2\n", ONE),
    "a column for each node": ("-1 1 4 7\n0 2.5 5 8\n2 3 6 9\n", EACH),
    "labelled": ("t,C,A,B\n-1,7,1,4\n0,8,2.5,5\n2,9,3,6\n", EACH),
    "numbered": ("time,u1,u2,u3\n-1,1,4,7\n0,2.5,5,8\n2,3,6,9\n", EACH),
    "by pandas": (pd.DataFrame(EACH, [-1, 0, 2]).to_csv(), EACH),
    "by pandas, with an index": (pd.DataFrame(EACH).assign(t=[-1, 0, 2]).to_csv(), EACH),
}


@pytest.mark.parametrize("form", INPUT_FILES)
def test_every_form_of_an_input_gives_the_same_series(form, tmp_path):
    text, values = INPUT_FILES[form]
    (tmp_path / "u.csv").write_text(text)
    model = MODEL | {"nodes": ["A", "B", "C"], "inputs": {"u": "u.csv"}}
    found = Model.from_dict(model, folder=tmp_path).to_dict()["inputs"]["u"]
    np.testing.assert_equal(found, {"time": [-1, 0, 2], "values": values})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,u\n0,1\n2,3\n", "runs from t = 0 to 2, but it is read at t = -0.5"),
        ("t,u\n-1,1\n0,nan\n2,3\n", "line 3: 'nan' is not a finite number"),
        ("t,u\n-1,1\n-1,2\n2,3\n", "line 3: the time -1 appears twice"),
        ("t,A,B,D\n-1,1,1,1\n2,3,3,3\n", "the label 'D' is not among those of model.nodes"),
        ("-1,1,1\n2,3,3\n", "2 columns of values"),
    ],
)
def test_a_bad_input_file_is_refused_with_its_name(text, message, tmp_path):
    (tmp_path / "u.csv").write_text(text)
    with pytest.raises(InputError, match=f"model.inputs.u = 'u.csv'.*{message}"):
        Model.from_dict(MODEL | {"nodes": list("ABC"), "inputs": {"u": "u.csv"}}, folder=tmp_path)
