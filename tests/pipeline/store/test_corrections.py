"""A released store whose numbers were wrong opens with a warning, and takes no corrected trial."""

import json

import numpy as np
import pytest
import xarray as xr

import pipeline
from pipeline.study.checking import load_study
from sddecore import AccuracyWarning
from sddecore.engine import corrected_faults
from tests.support import scalar_model
from tests.test_promises import unpacked

FAULT = "the event hit took its curved condition for a straight one"
CURVED = """
trials = 6
payoffs.hits = "count(hit)"
simulation = { schemes = "em-li", steps = 0.25 }
[model]
state = "x"
end_time = 1
history = 0.9
noise.g = 0.5
events.hit = { when = "log(x) >= 0", stop = true }
"""


@pytest.fixture
def released(tmp_path):
    """Six trials that stop at `log(x) >= 0`, and six that stop at `x >= 1`."""
    return unpacked("format-2-events", tmp_path)


def study_of(store):
    return json.loads(xr.open_zarr(store).attrs["study"])


def files_of(store):
    return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}


def test_it_opens_whole_with_a_warning(released):
    with pytest.warns(AccuracyWarning, match=FAULT):
        tree = pipeline.open(released / "curved.zarr").load()
    xr.testing.assert_equal(tree, xr.open_datatree(released / "curved.zarr", engine="zarr"))


def test_it_takes_no_new_trial_and_stays_as_it_was(released, client, cli):
    store = released / "curved.zarr"
    study, before = study_of(store), files_of(store)
    longer = study | {"model": study["model"] | {"end_time": 2}}
    for action in (
        lambda: pipeline.run(study, store, client, trials=7),
        lambda: pipeline.run(longer, store, client),
        lambda: pipeline.replay(store, 0),
    ):
        with pytest.raises(pipeline.InputError, match=FAULT):
            action()
    assert FAULT in cli("verify", store, "--repair").err
    with pytest.warns(AccuracyWarning, match=FAULT):
        pipeline.run(study, store, client)
    assert files_of(store) == before


@pytest.mark.filterwarnings("ignore::sddecore.AccuracyWarning")
def test_the_json_and_the_report_name_the_fault(released, cli):
    store = released / "curved.zarr"
    (released / "study.toml").write_text(CURVED)
    result = cli("run", released / "study.toml", "--out", store, "--json")
    assert FAULT in str(json.loads(result.out)["warnings"])
    pipeline.write_report(store, released / "report")
    assert FAULT in (released / "report/index.html").read_text("utf-8")


@pytest.mark.filterwarnings("error")
def test_a_released_store_that_was_right_is_quiet_and_grows(released, client):
    store = released / "straight.zarr"
    before = pipeline.open(store).load()
    grown = pipeline.run(study_of(store), store, client, trials=9)
    fresh = pipeline.run(study_of(store), released / "fresh.zarr", client, trials=9)
    for name in ("state", "event_time"):
        np.testing.assert_array_equal(grown[name][:6], before[name])
        np.testing.assert_allclose(grown[name], fresh[name], rtol=1e-12)


def faults_of(events, **more):
    model = scalar_model(0, 1, 0.5, events=events, **more)
    case = load_study({"model": model, "simulation": {"schemes": "em-li", "steps": 0.25}}).cases[""]
    return " ".join(corrected_faults(case.model.equation, case.settings))


@pytest.mark.parametrize(
    ("events", "more", "fault"),
    [
        ({"a": {"when": "x >= 1"}, "b": {"when": "x >= 1"}}, {}, "their own path"),
        ({"a": {"when": "x >= 1.1"}}, {"bounds": {"x": [0, 1]}}, "could not meet"),
        ({"a": {"when": "x(t - 0.3) >= 1"}}, {}, "delayed state"),
        ({"a": {"when": "floor(x) > 0", "stop": True}}, {}, "where its condition jumps"),
        ({"a": {"when": "abs(x) >= 1", "stop": True}}, {}, ""),
        ({"a": {"when": "x >= 1", "set": {"x": 0}}, "b": {"rate": 1}}, {}, ""),
    ],
)
def test_a_fault_is_named_only_where_it_could_bite(events, more, fault):
    found = faults_of(events, **more)
    assert fault in found and bool(found) == bool(fault)
