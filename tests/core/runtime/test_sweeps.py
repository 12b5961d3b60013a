"""A point of a sweep is the plain study with its values."""

from pathlib import Path

import numpy as np
import pytest

from sddecore.engine import Discretisation, Program, Simulator, point_groups, read_settings
from sddecore.frontend import read_model, read_payoffs
from tests.core.engine_support import simulate
from tests.support import scalar_model

MODEL = scalar_model(
    "-K*sin(x(t - tau))",
    "0.3*cos(x) + 0.2*x(t - tau)",
    history="K + t*r",
    initial="K/2",
    end_time=2,
    parameters={"K": 1, "tau": 1},
    random={"r": "normal(K, 0.1)"},
)
SWEEP = {"K": [0.5, 2], "tau": [0, 0.05, 0.5, "pi/4"]}
PAYOFFS = {"p": "K*path_mean(x) + tau"}


def swept(model, scheme, sweep):
    """The outcome of each point, as (trial, point), and the number of groups."""
    read = read_model(model, Path(), sweep)
    settings = read_settings({"schemes": scheme, "steps": 0.125, "refined_step": 2**-5}, read)
    payoffs, points = list(read_payoffs(PAYOFFS, read).values()), read.equation.points
    values, groups = np.empty((3, len(points))), point_groups(read.equation, settings)
    for group in groups:
        meshes = Discretisation(group.equation, settings)
        program = Program(meshes, meshes.runs, settings.observe, payoffs)
        outcome = Simulator(program).run(1, 0, 3, points=points[group.points])
        values[:, group.points] = outcome.payoff.reshape(3, -1)
    return points, values, len(groups)


@pytest.mark.parametrize(
    ("scheme", "groups"),
    [("em-li", 1), ("em-left-heun", 1), ("em-li-implicit", 4), ("mm-bridge", 4), ("milstein", 4)],
)
def test_each_point_is_its_plain_study(scheme, groups):
    points, values, found = swept(MODEL, scheme, SWEEP)
    assert found == groups
    for column in (0, 1, 6, 7):
        model = MODEL | {"parameters": dict(zip(SWEEP, points[column], strict=True))}
        plain = simulate(model, scheme, 0.125, PAYOFFS, trials=3, refined_step=2**-5)
        np.testing.assert_allclose(values[:, column], plain.payoff[:, 0, 0], rtol=1e-12)


def test_a_point_that_diverges_spoils_no_other():
    model = MODEL | {"drift": {"f": "K*x^2*x(t - tau)"}, "initial": 1}
    _, values, _ = swept(model, "em-li", {"K": [-0.1, 1e9, -0.2], "tau": [0.3]})
    assert np.isnan(values[:, 1]).all()
    _, without, _ = swept(model, "em-li", {"K": [-0.1, -0.2], "tau": [0.3]})
    assert np.isfinite(without).all() and (values[:, ::2] == without).all()
