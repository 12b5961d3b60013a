import numpy as np
import pytest

from sddecore import Model, solve
from tests.support import GOLDEN
from tools import make_golden_paths


def golden_wiener(times):
    return make_golden_paths.wiener(times)[None]


@pytest.mark.slow
@pytest.mark.parametrize("case", GOLDEN["cases"], ids=lambda case: case["name"])
def test_the_generator_gives_the_stored_states(case):
    computed, stored = make_golden_paths.final_states(case), case["state_at_end_time"]
    assert computed.keys() == stored.keys()
    np.testing.assert_allclose(
        [computed[x] for x in stored], [*stored.values()], rtol=0, atol=1e-12
    )


@pytest.mark.parametrize(
    ("case", "scheme"),
    [
        pytest.param(case, scheme, id=f"{case['name']}-{scheme}")
        for case in GOLDEN["cases"]
        for scheme in case["state_at_end_time"]
    ],
)
def test_scheme_matches_its_literal_formula(case, scheme):
    model = Model.from_dict(case["model"])
    paths = solve(model, scheme, case["step"], case["refined_step"], wiener=golden_wiener)
    expected = case["state_at_end_time"][scheme]
    np.testing.assert_allclose(paths.state[0, -1], expected, rtol=0, atol=1e-10)
