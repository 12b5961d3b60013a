"""The order of the payoffs is no part of a fingerprint, and must never swap their columns."""

import numpy as np
import pytest

import pipeline
from tests.pipeline.store_support import long_study, run, study

pytest_plugins = ["tests.pipeline.store_fixtures"]
pytestmark = pytest.mark.usefixtures("no_syncing")

FORWARDS, BACKWARDS = {"one": "1", "two": "2"}, {"two": "2", "one": "1"}


def assert_rightly_labelled(store):
    payoff = pipeline.open(store)["payoff"]
    for name, value in FORWARDS.items():
        np.testing.assert_array_equal(payoff.sel(option=name), float(value))


def test_a_worker_that_ran_them_in_another_order(client, tmp_path):
    for name, payoffs in (("first", FORWARDS), ("second", BACKWARDS)):
        run(client, study(lean=True, payoffs=payoffs), tmp_path / name, 32)
        assert_rightly_labelled(tmp_path / name)


@pytest.mark.usefixtures("growing_shards")
def test_growth_that_merges_the_shards(client, tmp_path):
    run(client, study(lean=True, payoffs=FORWARDS), tmp_path, 10, shard_size=None)
    run(client, study(lean=True, payoffs=BACKWARDS), tmp_path, 33, shard_size=None)
    assert_rightly_labelled(tmp_path)


def test_a_later_end_time(client, tmp_path):
    run(client, long_study(2, payoffs=FORWARDS), tmp_path)
    with pytest.raises(pipeline.InputError, match=r"dimension option has .*one.*two.*in order"):
        run(client, long_study(4, payoffs=BACKWARDS), tmp_path)
