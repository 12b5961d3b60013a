import numpy as np
import pytest

from sddecore import Model, solve
from tests.support import GOLDEN


def golden_wiener(times):
    k, j, t = np.arange(8)[:, None, None], np.arange(1, 3), times[:, None]
    terms = 2.0 ** (-k / 2) * (np.sin(2.0**k * (1 + j) * t + j + k) - np.sin(j + k))
    return terms.sum(axis=0)[None] / 2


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
