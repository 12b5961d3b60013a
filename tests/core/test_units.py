"""In other units, a trial is the same trial, or there is a warning."""

import numpy as np
import pytest

from sddecore import AccuracyWarning, Model, solve
from tests.units import Units

pytestmark = pytest.mark.filterwarnings("error")
# Between them, every stepper, rule for integrals and look-up.
FAMILIES = ["em-left", "milstein", "milstein-simple-li", "mem-li", "mm-bridge"]


def in_old_units(units, scheme, **more):
    paths = solve(Model.from_dict(units.model(**more)), scheme, units.time / 8, trials=8)
    return paths.time / units.time, paths.state / units.states


def assert_same(first, second):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-12, equal_nan=False)


@pytest.mark.parametrize(("seed", "scheme"), list(enumerate(FAMILIES)))
def test_paths_scale_with_the_units(seed, scheme):
    assert_same(in_old_units(Units.drawn(seed), scheme), in_old_units(Units(), scheme))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", FAMILIES)
def test_paths_scale_with_many_units(scheme):
    expected = in_old_units(Units(), scheme)
    for seed in range(10, 18):
        assert_same(in_old_units(Units.drawn(seed, most=160), scheme), expected)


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
