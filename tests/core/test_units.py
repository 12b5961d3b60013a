"""In other units, a trial is the same trial, or there is a warning."""

import numpy as np
import pytest

from sddecore import AccuracyWarning, Model, solve
from tests.units import Units

pytestmark = pytest.mark.filterwarnings("error")
# Between them, every stepper, and every rule for integrals, look-ups and the drift.
SCHEMES = [
    "em-left",
    "milstein",
    "milstein-simple-li-heun",
    "em-li-implicit",
    "mem-li",
    "mm-bridge",
]
EVENTS = {
    "dose": {"at": ["0.7*c"], "set": {"y": "y + Y/2"}},
    "reset": {"when": "x < 0.7*X and y > 0", "set": {"x": "X"}},
    "jump": {
        "rate": "(1 + abs(x(t - 0.3*c))/X)/c",
        "set": {"y": "y - size"},
        "random": {"size": "normal(0, Y/4)"},
    },
    "exit": {"when": "y > 1.6*Y", "stop": True},
}
VARYING = {"f": ["-x(t/2 - c/9)/c + u", "-y(t - c/2 - c/4*sin(x/X))/c"]}
STIFF = {"f": ["-900*X/c*((x/X)^3 - 1)", "Y/c*(x/X - exp(3*y/Y))"]}
COUPLING = {"weights": [[0, 1], [2, 0]], "lengths": [[0, 1], [0.1, 0]], "delay": "length*c/3"}
CASES = {scheme: (scheme, lambda units: {}) for scheme in SCHEMES} | {
    "stiff": ("milstein-bridge-implicit", lambda units: {"drift": STIFF}),
    "events": ("milstein-li", lambda units: {"events": EVENTS}),
    "walls": ("em-li", lambda units: {"bounds": {"y": ["0.8*Y", "1.1*Y"]}}),
    "varying delays and an input": (
        "em-li",
        lambda units: {
            "drift": VARYING,
            "max_delay": "c",
            "inputs": {"u": {"time": [0, 2 * units.time], "values": [0, units.x / units.time]}},
        },
    ),
    "network": (
        "em-li-heun",
        lambda units: {
            "nodes": 2,
            "drift": {"f": ["net/c", "-y/c"]},
            "coupling": {"net": COUPLING | {"term": "source.x - x"}},
        },
    ),
}


def in_old_units(units, scheme, **more):
    paths = solve(Model.from_dict(units.model(**more)), scheme, units.time / 8, trials=16)
    firsts = [np.nan_to_num(times / units.time, nan=-1) for times in paths.event_time.values()]
    assert all(counts.any() for counts in paths.event_count.values())
    return paths.time / units.time, paths.state / units.states, *firsts


def assert_same(first, second):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-12, equal_nan=False)


def check(case, all_units):
    scheme, more = CASES[case]
    expected = in_old_units(Units(), scheme, **more(Units()))
    for units in all_units:
        assert_same(in_old_units(units, scheme, **more(units)), expected)


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)))
def test_paths_scale_with_the_units(seed, case):
    check(case, [Units.drawn(seed)])


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_paths_scale_with_many_units(case):
    huge_states = [Units(1.0, 2.0**400, 2.0**300), Units(1.0, 2.0**-400, 2.0**-300)]
    check(case, [Units.drawn(seed, most=160) for seed in range(20, 25)] + huge_states)


def test_a_tamed_path_scales_with_the_units_unless_it_warns():
    expected = in_old_units(Units(), "em-li-tamed")
    assert_same(in_old_units(Units(2.0**40, 2.0**-30, 2.0**-70), "em-li-tamed"), expected)
    with pytest.warns(AccuracyWarning, match="Taming changed"):
        in_old_units(Units(2.0**-40, 2.0**-30, 2.0**30), "em-li-tamed")


def test_a_measured_history_scales_with_the_units():
    def measured(units):
        times, values = np.array([-1, -0.4, 0]), np.array([[1, 2], [3, 1], [2, 1]])
        history = {"time": times * units.time, "values": values * units.states}
        return in_old_units(units, "em-li", history=history)

    assert_same(measured(Units.drawn(7)), measured(Units()))


def test_the_default_step_warns_in_units_where_it_is_longer_than_the_run():
    with pytest.warns(AccuracyWarning, match="longer than end_time"):
        solve(Model.from_dict(Units(time=2.0**-20).model()), "em-li", trials=1)
