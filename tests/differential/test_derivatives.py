"""In drawn studies, a derivative is that of two plain runs on the same noise, or it is refused."""

import random
import re

import numpy as np
import pytest

from sddecore import InputError
from tests.differential.studies import draw
from tests.differential.test_relations import changed, in_short_windows, same, simulate

pytestmark = pytest.mark.filterwarnings("ignore::sddecore.AccuracyWarning")

QUICK, SLOW = [0], [1, 2, 3, 4, 6]


def drawn(seed):
    """A study, and a parameter of it that leaves the meshes as they are."""
    study, has, *_ = draw(1000 + seed)
    text = str({key: x for key, x in study["model"].items() if key != "parameters"})
    names = ["K", "K", "rho", "lam", "level", "wall"] + ["spread"] * ("state_delay" not in has)
    name = random.Random(seed).choice([x for x in names if re.search(rf"\b{x}\b", text)])
    moves_a_delay = "state_delay" in has or (name == "K" and "+ K*sin(3" in text)
    return study, name, moves_a_delay


def difference(study, name, width):
    values = study["model"]["parameters"]
    above, below = (
        simulate(changed(study, "model", parameters=values | {name: values[name] + x}))[0]["payoff"]
        for x in (width, -width)
    )
    return (above - below) / (2 * width)


def with_diff(study, *arguments):
    payoffs = {k: f"diff({', '.join([x, *arguments])})" for k, x in study["payoffs"].items()}
    return study | {"payoffs": payoffs}


@pytest.mark.parametrize("seed", [*QUICK, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW)])
def test_a_drawn_study_has_the_derivatives_of_its_plain_runs(seed):
    study, name, moves_a_delay = drawn(seed)
    try:
        asked, width = with_diff(study, name), 2.0**-20
        found = simulate(asked)[0]
    except InputError as refusal:
        assert f"diff(f, {name}, width)" in str(refusal)
        assert study["model"].keys() & {"events", "bounds"} or moves_a_delay
        found = None
    if found is None or moves_a_delay:  # by a delay, the scheme's own derivative is no measure
        asked, width = with_diff(study, name, "2^-4"), 2.0**-4
        if name == "spread":
            asked, width = with_diff(study, name, "2^-5"), 2.0**-5
        found = simulate(asked)[0]
    if not (moves_a_delay and re.search("milstein|mm|bridge", str(study["simulation"]))):
        np.testing.assert_allclose(found["payoff"], difference(study, name, width), 1e-5, 1e-6)
        same(found | {"payoff": 0}, simulate(study)[0] | {"payoff": 0})
    same(in_short_windows(asked), found, 0)
