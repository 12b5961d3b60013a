"""A rule that does not resolve its kernel is warned of, and one that does is not."""

import warnings

import pytest

import pipeline
from sddecore import AccuracyWarning, Model, solve
from tests.support import scalar_model

GAMMA = "integral(16*s*exp(-4*s)*x(t - s), s, 0, 20, {})"


def warned(model, **more):
    with warnings.catch_warnings(record=True, action="always") as caught:
        solve(Model.from_dict(model), "em-li", 0.5, trials=1, **more)
    return [str(x.message) for x in caught]


@pytest.mark.parametrize(
    ("model", "more"),
    [
        (scalar_model(GAMMA.format(8)), {}),
        (scalar_model("-memory", define={"memory": GAMMA.format(8)}), {}),
        (scalar_model(0), {"payoffs": {"memory": f"path_mean({GAMMA.format(8)})"}}),
    ],
)
def test_too_few_nodes_are_warned_of(model, more):
    assert ["Use 32 nodes" in x for x in warned(model, **more)] == [True]


@pytest.mark.parametrize(
    "drift",
    [
        GAMMA.format(32),
        "integral(exp(s)*x(t + s), s, -1, 0, 3)",
        "integral(1/(x(t - s) - x(t - 2)), s, 0, 1, 2)",
    ],
)
def test_enough_nodes_are_not(drift):
    assert not warned(scalar_model(drift, history="t"))


def test_a_run_warns_of_the_worst_point_of_a_sweep(client, tmp_path):
    model = scalar_model("integral(a*exp(-a*s)*x(t - s), s, 0, 1, 4)", parameters={"a": 1})
    study = {"trials": 1, "model": model, "simulation": {"schemes": "em-li", "steps": 0.5}}
    with pytest.warns(AccuracyWarning, match="does not resolve its kernel"):
        pipeline.run(study | {"sweep": {"a": [1, 40]}}, tmp_path / "out", client, progress=False)
