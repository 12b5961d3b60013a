"""What a newcomer tries first with a network, an input or a sweep gets an answer that helps."""

import numpy as np
import pytest

import pipeline
from pipeline import InputError, Study
from sddecore import AccuracyWarning, Model, solve
from tests.support import scalar_model

COUPLING = {"weights": np.ones((2, 2)), "term": "source.x - x"}
INPUT = {"time": [0, 1], "values": [0, 1]}


def study(model, **more):
    return Study.from_dict({"model": model, "simulation": {"schemes": "em-li", "steps": 1}} | more)


@pytest.mark.parametrize("name", ["net", "σ", "sigma"])
@pytest.mark.parametrize(("key", "entry"), [("coupling", COUPLING), ("inputs", INPUT)])
def test_a_coupling_or_input_that_nothing_uses_is_pointed_out(key, entry, name):
    model = scalar_model("-x", nodes=2, parameters={"K": 0}, **{key: {name: entry}})
    with pytest.raises(InputError, match=f"model.{key}.{name}: neither the model nor a payoff"):
        study(model)
    with pytest.warns(AccuracyWarning, match=f"model.{key}.{name} has no effect"):
        solve(Model.from_dict(model), "em-li", 1, trials=1)
    study(model, payoffs={"seen": f"path_max(mean({name}))"})
    study(model | {"drift": {"f": f"K*{name}"}})  # switched off, but not forgotten
    study(model | {"events": {"kick": {"at": 1, "set": {"x": name}}}})


def test_an_input_may_serve_only_a_coupling_or_be_delayed():
    coupling = {"net": COUPLING | {"term": "u*source.x"}}
    study(scalar_model("net", nodes=2, coupling=coupling, inputs={"u": INPUT}))
    study(scalar_model("u(t/2)", inputs={"u": INPUT}))


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"parameters": {"w": np.array([1, 2])}}, r"write \{ nodes = \[...\] \}"),
        ({"history": {"nodes": [1, 2]}}, 'write history = "start"'),
        ({"coupling": {"net": COUPLING | {"delay": np.eye(2)}}}, 'write delay = "length"'),
        ({"events": {"hit": "x > 1"}}, "Its keys may be .*when"),
        ({"inputs": {"u": np.sin}}, "a formula in t goes straight into the drift"),
    ],
)
def test_the_message_says_what_to_write(changes, advice):
    with pytest.raises(InputError, match=advice):
        Model.from_dict(scalar_model(nodes=2) | changes)


def test_end_time_cannot_be_swept():
    with pytest.raises(InputError, match=r"list them in simulation\.observe"):
        study(scalar_model(), sweep={"end_time": [1, 2]})


def test_the_other_package_is_named():
    with pytest.raises(AttributeError, match=r"Use sddecore\.Model"):
        pipeline.Model  # noqa: B018


@pytest.mark.parametrize("shard_size", [None, 2**26])
def test_too_many_trials_are_refused_before_a_store_is_begun(tmp_path, shard_size):
    with pytest.raises(InputError, match=r"TiB, and a store holds at most"):
        pipeline.run(study(scalar_model()), tmp_path / "out", trials=10**12, shard_size=shard_size)
    assert not list(tmp_path.iterdir())
