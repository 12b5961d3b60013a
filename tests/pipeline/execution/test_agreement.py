"""A store of version 0.1.0, whose sinh(1.9) and erf(1.4) are a bit off. One case is chaotic."""

import json
import tarfile

import numpy as np
import pytest
import zarr

import pipeline
from pipeline.store import inspection
from sddecore import AccuracyWarning
from tests.pipeline.store_support import contents, fill, run, study, untouched
from tests.support import ROOT

pytest_plugins = ["tests.pipeline.store_fixtures"]
pytestmark = [
    pytest.mark.usefixtures("no_syncing"),
    pytest.mark.filterwarnings("ignore:The noise may not be differentiable"),
]


@pytest.fixture
def store(tmp_path):
    with tarfile.open(ROOT / "tests/data/other-arithmetic.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_last_bits_are_not_damage_even_where_chaos_magnifies_them(store, verify):
    with untouched(store):
        result = verify(store, "--repair")
    assert result.status == 0
    assert "with other last bits, 8 with a larger difference" in result.out
    assert "That is not damage" in result.out


@pytest.mark.parametrize(
    ("name", "at", "change"),
    [
        pytest.param(
            "calm/state", (6, 0, 0, 1, 0), lambda x: x * (1 + 1e-7), marks=pytest.mark.slow
        ),
        pytest.param("calm/state", (6, 0, 0, 1, 0), lambda x: x * 1e300, marks=pytest.mark.slow),
        ("calm/payoff", (6, 0, 0, 0), lambda x: 1 - x),
        pytest.param("calm/trial_diverged", (6, 0, 0), np.logical_not, marks=pytest.mark.slow),
        ("chaotic/state", (6, 0, 0, 0, 0), lambda x: x * (1 + 1e-7)),
        pytest.param("chaotic/random", (6, 0), lambda x: x * (1 + 1e-7), marks=pytest.mark.slow),
    ],
)
def test_damage_is_still_found(store, verify, name, at, change):
    array = zarr.open_array(store / name)
    array[at] = change(array[at])
    result = verify(store)
    assert result.status == 1
    assert result.out.splitlines()[:-1] == [f"{name} of trial 6 is not what recomputing gives"]


def test_replay_tells_last_bits_from_damage(store):
    with pytest.warns(AccuracyWarning, match=r"e-1\d\. The store was begun .* not damage\.$"):
        pipeline.replay(store, 0, case="calm")
    with pytest.warns(AccuracyWarning, match="not damage. This model magnifies them"):
        pipeline.replay(store, 0, case="chaotic")
    zarr.open_array(store / "calm/state")[0] += 1e-6
    with pytest.warns(AccuracyWarning, match="1e-06. Run `sdde verify`"):
        pipeline.replay(store, 0, case="calm")


def test_it_resumes_and_grows_and_never_claims_our_arithmetic(store, client, verify, capsys):
    before = pipeline.open(store).load()
    (store / "calm/done/c.1").unlink()
    after = pipeline.run(json.loads(before.attrs["study"]), store, client, trials=10)
    assert "begun with a release that rounds some functions differently" in capsys.readouterr().err
    np.testing.assert_allclose(after["calm/state"][:8], before["calm/state"], rtol=1e-12)
    np.testing.assert_array_equal(after["chaotic/state"][:8], before["chaotic/state"])
    for group in ("/", "calm", "chaotic"):
        assert "arithmetic" not in after[group].attrs
        assert after[group].attrs["fingerprint"] == before[group].attrs["fingerprint"]
    assert verify(store).status == 0


def test_a_store_of_our_own_is_held_to_its_last_bit(undisturbed, tmp_path):
    fill(tmp_path, contents(undisturbed(study(cases=True))))
    state = zarr.open_array(tmp_path / "slow/state")
    state[9] = np.nextafter(state[9], np.inf)
    with pytest.warns(AccuracyWarning, match="Run `sdde verify`"):
        pipeline.replay(tmp_path / "slow", 9)


@pytest.mark.slow
def test_a_jump_that_last_bits_decide_is_not_damage(client, tmp_path, verify, monkeypatch):
    run(client, study(lean=True, payoffs={"toss": "path_max(sin(1e18*x)) > 0.9"}), tmp_path)
    monkeypatch.setattr(inspection, "ARITHMETIC", "another")
    payoff = zarr.open_array(tmp_path / "payoff")
    payoff[:] = 1 - payoff[:]
    result = verify(tmp_path)
    assert result.status == 0
    assert "16 with a larger difference" in result.out
