"""`sdde verify` and `--repair`."""

import numpy as np
import pytest
import zarr

import pipeline
from pipeline import RunError
from tests.pipeline.store_support import (
    assert_same_files,
    contents,
    fill,
    flip_bit,
    run,
    study,
    untouched,
)
from tests.support import scalar_model, sdde

pytest_plugins = ["tests.pipeline.store_fixtures"]
pytestmark = pytest.mark.usefixtures("no_syncing")


@pytest.fixture(params=["", "slow/"], ids=["plain", "cases"])
def case(request):
    return request.param


@pytest.fixture
def sound(undisturbed, case):
    return undisturbed(study(cases=bool(case)))


@pytest.fixture
def store(sound, tmp_path):
    return fill(tmp_path, contents(sound))


@pytest.mark.parametrize(("sample", "recomputed"), [(0, 0), (1, 1), (2, 2), (7, 7), (99, 20)])
def test_a_sound_store_passes(undisturbed, verify, sample, recomputed):
    store = undisturbed(study())
    with untouched(store):
        result = verify(store, "--repair", "--sample", sample)
    assert result.status == 0
    assert f"20 stored trials have good checksums, and the {recomputed} that" in result.out


@pytest.mark.parametrize("damage", [flip_bit, lambda path: path.unlink()], ids=["flip", "loss"])
def test_every_damaged_file_is_reported_and_mended(store, sound, verify, damage):
    keys = set(contents(store)) - {"zarr.json"}
    for key in keys:
        damage(store / key)
    with untouched(store):
        result = verify(store)
    assert result.status == 1
    assert {line.partition(" is ")[0] for line in result.out.splitlines()[:-1]} == keys
    assert verify(store, "--repair").status == 0
    assert_same_files(store, sound)


def test_repair_computes_only_what_is_bad(store, sound, case, verify, computed):
    flip_bit(store / f"{case}wiener/c.0.0.0")
    (store / f"{case}reference/c.2.0.0").unlink()
    assert verify(store, "--repair", "--sample", 0).out.endswith("Repaired 2 problems.\n")
    assert sorted(computed) == [(case[:-1], 0, 8), (case[:-1], 16, 20)]
    assert_same_files(store, sound)


@pytest.mark.parametrize(("name", "trial", "sample"), [("state", 19, 2), ("payoff", 11, 20)])
def test_wrong_data_under_a_good_checksum(store, sound, case, verify, name, trial, sample):
    array = zarr.open_array(store / f"{case}{name}")
    array[trial] = np.nextafter(array[trial], np.inf)
    assert verify(store, "--sample", 0).status == 0
    result = verify(store, "--sample", sample)
    assert result.status == 1
    assert f"{case}{name} of trial {trial} is not what recomputing gives" in result.out
    assert verify(store, "--repair", "--sample", sample).status == 0
    assert_same_files(store, sound)


@pytest.mark.parametrize("name", ["state", "payoff", "wiener", "coarse_reference", "done"])
def test_a_chunk_from_before_an_extension(undisturbed, tmp_path, verify, name):
    fill(tmp_path, contents(undisturbed(study(), 35)))
    [(key, old)] = [
        x for x in contents(undisturbed(study())).items() if x[0].startswith(f"{name}/c.2")
    ]
    fill(tmp_path, {key: old})
    assert verify(tmp_path, "--sample", 0).out.startswith(f"{key} lacks some of its trials")
    assert verify(tmp_path, "--repair").status == 0
    assert_same_files(tmp_path, undisturbed(study(), 35))


@pytest.mark.filterwarnings("ignore:The noise may not be differentiable")
def test_diverged_trials_are_not_damage(client, tmp_path, verify):
    table = study(model=scalar_model("0", "3*sqrt(x)"), payoffs={"log": "log(x - 1)"})
    run(client, table, tmp_path)
    assert 0 < pipeline.open(tmp_path)["trial_diverged"].mean() < 1
    assert verify(tmp_path, "--sample", 20).status == 0


def _flip_in(text):
    return lambda root: flip_bit(root, root.read_bytes().index(text) + len(text) - 1)


@pytest.mark.parametrize(
    "damage",
    [
        _flip_in(b'\\"seed\\": 3'),
        _flip_in(b'"shape": [20'),
        _flip_in(b'"sdde-pipeline'),
        lambda root: root.write_bytes(b""),
        lambda root: root.unlink(),
    ],
    ids=["seed", "shape", "format", "emptied", "lost"],
)
def test_a_damaged_root_costs_no_trial(store, sound, case, verify, computed, damage):
    damage(store / "zarr.json")
    with untouched(store):
        assert verify(store).status == 1
        with pytest.raises(RunError, match="sdde verify --repair"):
            run(None, study(cases=bool(case)), store)
        with pytest.raises(RunError, match="sdde verify --repair"):
            pipeline.open(store)
    assert verify(store, "--repair", "--sample", 0).status == 0
    assert computed == []
    assert_same_files(store, sound)


def test_repair_leaves_an_unfinished_store_unfinished(client, tmp_path, case, verify):
    run(client, study(cases=bool(case)), tmp_path, part=(0, 2))
    before = contents(tmp_path)
    result = verify(tmp_path, "--sample", 5)
    assert result.status == 0
    assert f"the {10 if case else 5} that were recomputed" in result.out
    for key in ("state/c.2.0.0.0.0", "done/c.0", "scheme/c.0", "payoff/zarr.json"):
        flip_bit(tmp_path / f"{case}{key}")
    assert verify(tmp_path).status == 1
    result = verify(tmp_path, "--repair")
    assert result.out.endswith("Repaired 4 problems. The store is unfinished.\n")
    assert_same_files(tmp_path, before)


def test_the_command_in_a_process_of_its_own(undisturbed, tmp_path):
    fill(tmp_path, contents(undisturbed(study())))
    flip_bit(tmp_path / "state/c.1.0.0.0.0")
    result = sdde("verify", tmp_path, "--workers", 1)
    assert result.returncode == 1
    assert result.stdout.startswith("state/c.1.0.0.0.0 is damaged: its checksum is wrong\n")
