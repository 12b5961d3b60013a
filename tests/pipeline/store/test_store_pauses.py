"""The campaign of pauses: a run is stopped, another takes its store over, and the first wakes."""

import random
import re
import shutil
import signal
import threading
from collections import Counter

import numpy as np
import pytest

import pipeline
from tests.pipeline import pausing
from tests.pipeline.store_support import contents, fill, long_study, plainly_opened, run, study
from tests.support import scalar_model

pytestmark = pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="it needs SIGSTOP")


def plain(trials=20, cases=False, seed=3, **options):
    return {"table": study(lean=True, cases=cases, seed=seed), "trials": trials, **options}


def long(end_time, **options):
    return {"table": long_study(end_time), **options}


def estimate(tolerance, seed=4, **options):
    model = scalar_model("-x(t - 0.7)", "0.5*x", end_time=1.4)
    table = {"seed": seed, "model": model, "payoffs": {"mean": "x"}}
    return {"table": table | {"estimate": {"tolerance": tolerance}}, "shard_size": 2**12, **options}


def merging(trials):
    return plain(trials, shard_size=None)


# The run that made the store, the one that is paused, and the one that takes over.
PHASES = {
    "plain": (None, plain(), plain()),
    "long": (None, long(96), long(96)),
    "long overwritten": (None, long(96), long(96, overwrite=True)),
    "growing": (plain(12, True), plain(20, True), plain(35, True)),
    "merging": (merging(10), merging(33), merging(129)),
    "lengthening": (long(64), long(96), long(128)),
    "overwritten": (None, plain(cases=True), plain(cases=True, seed=4, overwrite=True)),
    "overwriting": (plain(seed=4), plain(overwrite=True), plain(35, overwrite=True)),
    "estimate": (None, estimate(0.02), estimate(0.004)),
    "estimate overwritten": (None, estimate(0.004), estimate(0.02, seed=5, overwrite=True)),
}
REFUSALS = "was replaced by another store|removed or replaced|holds a different study"


@pytest.fixture(scope="module")
def sleeper():
    with pausing.sleeper() as process:
        yield process


def stamps(folder):
    """Each file, with what would show that it was replaced by one with the same bytes."""
    files = contents(folder)
    return {key: (content, (folder / key).stat().st_mtime_ns) for key, content in files.items()}


def assert_same_numbers(store, expected):
    ours = plainly_opened(store)
    pipeline.open(store).load()  # which raises for a chunk that is lost
    for group in expected.subtree:
        for name, variable in group.variables.items():
            if "seconds" not in name and not group.path.endswith("timing"):
                # The paused run may have begun an estimate's level with more trials.
                found = ours[group.path][name][tuple(map(slice, variable.shape))]
                np.testing.assert_array_equal(found, variable, f"{group.path}/{name}")


def campaign(client, sleeper, tmp_path, phase, seeds):
    """Three pauses in four last until the other run has finished, and the rest end during it."""
    (earlier, first, second), out, outcomes = PHASES[phase], tmp_path / "out", Counter()
    if earlier:
        run(client, out=out, **earlier)
    start = contents(out)
    assert not sleeper.start(first, out)
    assert sleeper.finish() is None
    seen = sleeper.ending["seen"]
    run(client, out=tmp_path / "expected", **second)
    expected = plainly_opened(tmp_path / "expected")

    for seed in seeds:
        chance = random.Random(f"{phase} {seed}")
        events = chance.choice([["os.rename"], ["os.rename"], pausing.CHANGES, pausing.LOOKS])
        count, is_paused = chance.randint(1, sum(seen[x] for x in events)), False
        while not is_paused:  # the number of looks varies a little with the order of the tasks
            shutil.rmtree(out)
            is_paused, count = sleeper.start(first, fill(out, start), events, count), count - 1
            assert count >= 0
        print(phase, seed, sleeper.paused_at)
        if seed % 4 == 3:
            (alarm := threading.Timer(chance.uniform(0, 0.5), sleeper.wake)).start()
            run(client, out=out, **second)
            alarm.join()
            error = sleeper.finish()
        else:
            run(client, out=out, **second)
            finished = stamps(out)
            sleeper.wake()
            error = sleeper.finish()
            assert stamps(out) == finished
        assert error is None or re.search(REFUSALS, error)
        assert_same_numbers(out, expected)
        outcomes["refused" if error else "ended well"] += 1
    print(phase, dict(outcomes))


@pytest.mark.parametrize(
    "seeds",
    [
        pytest.param(range(20, 22), marks=pytest.mark.slow, id="short"),
        pytest.param(range(20), marks=pytest.mark.cluster, id="whole"),
    ],
)
@pytest.mark.parametrize("phase", PHASES)
def test_a_run_that_wakes_changes_no_bit(client, sleeper, tmp_path, monkeypatch, phase, seeds):
    pausing.shrink(monkeypatch)
    campaign(client, sleeper, tmp_path, phase, seeds)
