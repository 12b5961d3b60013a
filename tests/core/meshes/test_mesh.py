import math

import numpy as np
import pytest

from sddecore import InputError, Model, augmented_mesh, solve
from tests.support import scalar_model

SHORT_DELAYS = [1 / 10, math.pi / 10, 1 / math.sqrt(10), math.exp(-2) / 2]
SIZES = [
    ([1, 1, 1, 1], [5, 17, 65, 257, 1025]),
    ([1 / 4, 1, 1, 1], [5, 17, 65, 257, 1025]),
    ([1 / 4, math.pi / 4, 1, 1], [10, 25, 83, 316, 1249]),
    ([1 / 4, math.pi / 4, 6**-0.5, 1], [23, 47, 142, 524, 2052]),
    ([1 / 4, math.pi / 4, 6**-0.5, 3**-0.5], [32, 61, 177, 643, 2506]),
    (SHORT_DELAYS, [896, 1544, 4171, 14676, 56698]),
]


@pytest.mark.parametrize("scale", [1, 1e-9, 0.37, 86400, 3e11])
@pytest.mark.parametrize(("delays", "sizes"), SIZES)
def test_sizes_are_the_counts_of_distinct_times_at_any_scale(delays, sizes, scale):
    scaled = [delay * scale for delay in delays]
    assert [len(augmented_mesh(scaled, scale, scale / 2**k)) for k in (2, 4, 6, 8, 10)] == sizes


@pytest.mark.parametrize(("first", "size"), [(1, 100118), (math.exp(2) / 5, 154843)])
def test_size_of_the_papers_refined_mesh(first, size):
    assert len(augmented_mesh([first, math.pi / 4], 4, 2**-13)) == size


def distance_to(mesh, times):
    after = np.clip(np.searchsorted(mesh, times), 1, len(mesh) - 1)
    return np.minimum(abs(mesh[after] - times), abs(mesh[after - 1] - times)).max(initial=0)


@pytest.mark.parametrize("seed", range(60))
def test_mesh_is_closed_nested_and_free_of_duplicates(seed):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-8, 8)
    delays = rng.uniform(0.15, 1.3, rng.integers(0, 4)).round(rng.choice([1, 2, 15])) * scale
    step, observe = rng.choice([0.3, 0.25, 0.1, 0.07]) * scale, rng.uniform(0, scale, 2)
    coarse = augmented_mesh(delays, scale, step, observe)
    fine = augmented_mesh(delays, scale, step / rng.integers(2, 6), observe)

    assert (coarse[0], coarse[-1]) == (0, scale)
    assert np.isin(observe, coarse).all()
    assert np.diff(fine).min() > 1e-11 * scale
    assert distance_to(fine, coarse) < 1e-14 * scale
    assert distance_to(coarse, np.arange(0, scale, step)) < 1e-14 * scale
    for delay in delays:
        assert distance_to(coarse, np.arange(0, scale, delay)) < 1e-14 * scale
        assert distance_to(fine, fine[fine >= delay] - delay) < 1e-14 * scale


def test_decimal_delays_on_the_grid_add_no_points():
    assert len(augmented_mesh([0.3, 0.001, 0.07], 100, 0.001)) == 100_001


@pytest.mark.parametrize("delays", [SHORT_DELAYS, [1e-9]])
def test_a_mesh_past_the_limit_is_refused_and_names_the_way_out(delays):
    with pytest.raises(InputError, match=r"10,000,000 points.*-bridge"):
        augmented_mesh(delays, 10, 2**-10)


def test_a_fixed_grid_ends_at_an_end_time_that_is_off_it():
    paths = solve(Model.from_dict(scalar_model("-x(t - 0.14)")), "em-li", 0.014, trials=1)
    assert (len(paths.time), paths.time[-1]) == (73, 1)
