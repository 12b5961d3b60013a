"""The terminal and the report for sweeps, long runs, networks and events."""

import itertools
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure

import pipeline
from pipeline import InputError, plots
from pipeline.report.building import write_report
from pipeline.report.drawing import Drawing
from pipeline.results.notes import failure_notes
from pipeline.results.tables import result_tables
from tests.pipeline.report.reading import page_of, table_of
from tests.support import scalar_model, write_study

# x = a + b t exactly, and NaN where b is negative.
LINES = {
    "title": "Lines <b>",
    "trials": 2,
    "model": scalar_model("b + min(sqrt(b*x), 0)", history="a", parameters={"a": 0, "b": 0}),
    "simulation": {"schemes": ["em-li", "em-li-tamed"], "steps": [0.5, 0.25]},
    "sweep": {"a": [30, 10, 20], "b": [-1, 1, 1.5, 2, 3, 5]},
    "payoffs": {"last": "x"},
}


@pytest.fixture
def report_of(client, tmp_path, monkeypatch):
    """Gives the store, and the report's figures by name. They are drawn, but not saved."""

    def run(study):
        figures = {}

        def render(drawing):
            figures[drawing.name] = drawing.figure()
            return {"png": b""}

        monkeypatch.setattr(Drawing, "render", render)
        with warnings.catch_warnings(action="ignore"):
            tree = pipeline.run(study, tmp_path / "s", client, progress=False)
        write_report(tmp_path / "s", tmp_path)
        return tree, figures

    return run


@pytest.fixture(scope="module")
def lines(client, tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "s"
    with warnings.catch_warnings(action="ignore"):
        return path, pipeline.run(LINES, path, client, progress=False)


def drawn(plot, tree, **options):
    ax = Figure().add_subplot()
    plot(tree, ax, **options)
    return ax


def test_the_digest_ranks_the_points_and_counts_those_that_cannot_be_trusted(lines, cli, tmp_path):
    digest, change, _ = result_tables(lines[1]["summary"].to_dataset())
    assert "from the next longer step" in change.title
    assert digest.header == ["point", "a", "b", "em-li", "em-li-tamed"]
    assert digest.rows[0] == ["lowest", "10", "1", "11 ± 0", "11 ± 0"]
    assert digest.rows[2][:4] == ["median", "20", "2", "22 ± 0"]
    assert digest.rows[4] == ["highest", "30", "5", "35 ± 0", "† 34 ± 0"]
    assert (
        "Points that are not finite, and left out: 3 under em-li, 3 under em-li-tamed."
        in digest.notes
    )
    assert "Points that are changed by taming: 3 under em-li-tamed." in digest.notes
    out = cli("run", write_study(tmp_path / "lines.toml", LINES), "--out", lines[0]).out
    assert "Lines <b>" in out and "highest" in out
    assert (
        "6 at step 2^-2, of 36. This concerns 3 of the sweep's 18 points, such as a = 30, b = -1."
        in out
    )


def test_a_map_puts_each_value_and_cross_at_its_point(lines):
    ax = drawn(plots.option_by_parameter, lines[1], scheme="em-li-tamed")
    expected = np.add.outer([np.nan, 1, 1.5, 2, 3, 4], [10, 20, 30])
    np.testing.assert_allclose(ax.collections[0].get_array().filled(np.nan), expected)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    (crosses,) = [x for x in ax.lines if x.get_label() == "changed by taming"]
    assert crosses.get_xydata().tolist() == [[10, 5], [20, 5], [30, 5]]


def test_plots_take_the_points_that_xarray_selects(lines):
    tree = lines[1]
    (curve,) = [
        x for x in drawn(plots.option_by_parameter, tree.sel(b=1)).lines if x.get_label() == "em-li"
    ]
    assert curve.get_xydata().tolist() == [[10, 11], [20, 21], [30, 31]]
    assert set(drawn(plots.option_by_step, tree.sel(a=20, b=1)).lines[0].get_ydata()) == {21}
    with pytest.raises(InputError, match=r"tree.isel\(a=0, b=0\)"):
        drawn(plots.option_by_step, tree)
    with pytest.raises(InputError, match="needs one or two"):
        drawn(plots.option_by_parameter, tree.sel(a=20, b=1))


def test_a_sweep_of_three_parameters_with_a_reference_and_no_payoff(report_of, tmp_path):
    study = {
        "title": "Decay <b>",
        "trials": 2,
        "model": scalar_model("-k*x + value", history="a", parameters={"a": 0, "value": 0, "k": 0}),
        "simulation": {"schemes": "em-li", "steps": [0.25, 0.125], "reference": "em-li"},
        "sweep": {"a": [1, 2, 3], "value": [0, 7], "k": [1, 2, 3]},
    }
    tree, figures = report_of(study)
    finest = tree["summary"].to_dataset().isel(scheme=0, step=1, time=0, component=0).sel(value=0)
    for name, variable in (("mean-1", "state_mean"), ("error", "rmse"), ("order", "order")):
        mesh = figures[f"{name}-by-parameter"].axes[0].collections[0]
        np.testing.assert_array_equal(mesh.get_array(), finest[variable].transpose("k", "a"))
    page = page_of(tmp_path)
    assert "<h1>Decay &lt;b&gt;</h1>" in page and "Held fixed: value = 0." in page
    assert "Root-mean-square error at t = 1 (a = 2, value = 0, k = 2)" in page
    errors = table_of(tmp_path, "errors")
    assert list(errors)[:4] == ["a", "value", "k", "scheme"]
    assert errors["rmse"].tolist() == tree["summary/rmse"].values.ravel().tolist()


def test_a_long_run_shows_its_distribution_memory_and_frequency(report_of, monkeypatch, tmp_path):
    monkeypatch.setattr("pipeline.report.csv_tables.MOST_ROWS", 1000)
    study = {
        "trials": 1,
        "model": scalar_model("pi*cos(pi*t)", history=5, end_time=1000),
        "simulation": {
            "schemes": "em-li",
            "steps": 2**-6,
            "observe": {"from": 100, "every": 0.125},
        },
    }
    tree, figures = report_of(study)
    state = tree["state"].values.ravel()
    np.testing.assert_array_equal(
        figures["sample-paths"].axes[0].lines[-1].get_ydata(), state[-5000:]
    )
    density, edges, _ = figures["distribution"].axes[0].patches[0].get_data()
    assert (edges[0], edges[-1]) == (state.min(), state.max())
    assert density @ np.diff(edges) == pytest.approx(1)
    lags, values = figures["autocorrelation"].axes[0].lines[1].get_data()
    np.testing.assert_allclose(values, np.cos(np.pi * lags), atol=0.01)
    frequencies, power = figures["spectrum"].axes[0].lines[-1].get_data()
    assert frequencies[power.argmax()] == pytest.approx(0.5, abs=frequencies[0])
    assert table_of(tmp_path, "moments")["state_mean"].tolist() == state[::8].tolist()
    assert "moments.csv has one observed time in 8" in page_of(tmp_path)


def test_a_network_shows_its_nodes_against_time_and_each_other(report_of, tmp_path):
    coupling = {"net": {"weights": [[0, 0, 0], [4, 0, 0], [0, 0, 0]], "term": "source.x"}}
    study = {
        "trials": 3,
        "model": scalar_model(
            "net - x", 1, end_time=4, nodes=["=a", "$\\b", "c"], coupling=coupling
        ),
        "simulation": {"schemes": "em-li", "steps": 0.25, "observe": "grid"},
    }
    study["simulation"] |= {"reference": "em-li", "refined_step": 2**-4}
    tree, figures = report_of(study)
    state = tree["reference"].values[..., 0]
    raster = figures["raster"].axes[0]
    np.testing.assert_array_equal(raster.collections[0].get_array(), state[0].T)
    assert [x.get_text() for x in raster.get_yticklabels()] == ["=a", "$\\b", "c"]
    expected = np.mean([np.corrcoef(trial.T) for trial in state], axis=0)
    np.testing.assert_allclose(figures["correlation"].axes[0].images[0].get_array(), expected)
    assert set(table_of(tmp_path, "moments")["node"]) == {"'=a", "$\\b", "c"}
    assert figures["sample-paths"].axes[0].get_ylabel() == "x at node =a"
    assert "error-by-cost" in figures  # which reads the edges back from the store
    ax = drawn(plots.sample_paths, tree, node="c")
    np.testing.assert_array_equal(
        [x.get_ydata() for x in ax.lines[-3:]], tree["state"][:, 0, 0, :, 2, 0]
    )


def test_events_show_when_they_first_fire_and_how_often_they_do_not(report_of, tmp_path):
    events = {"exit": {"when": "x >= 2", "stop": True}, "never": {"when": "x >= 99"}}
    study = {
        "trials": 200,
        "model": scalar_model(1, 1, events=events),
        "simulation": {"schemes": "em-li", "steps": 2**-4},
    }
    tree, figures = report_of(study)
    times = tree["event_time"].sel(event="exit").values.ravel()
    fired = times[np.isfinite(times)]
    exits, never = figures["first-times"].axes
    density, edges, _ = exits.patches[0].get_data()
    counts = [((fired > a) & (fired <= b)).sum() for a, b in itertools.pairwise(edges)]
    np.testing.assert_allclose(density * np.diff(edges) * 200, counts)
    assert sum(counts) == len(fired) < 200 and never.get_title() == "fired in 0 of 200 trials"
    (row,) = list(result_tables(tree["summary"].to_dataset()))[1].rows
    assert float(row[2]) == len(fired) / 200
    assert float(row[3].split()[0]) == pytest.approx(fired.mean(), abs=0.001)
    assert table_of(tmp_path, "events")["event_probability"].tolist() == [len(fired) / 200, 0]


def test_each_cause_of_failure_has_its_own_count_and_advice(report_of, tmp_path):
    drift = "x(t - d) + where(abs(d - 0.5) < 0.1, 1e300*x^2, 0)"
    study = {
        "trials": 40,
        "model": scalar_model(drift, random={"d": "uniform(-0.5, 1.5)"}, max_delay=1),
        "simulation": {"schemes": "em-li", "steps": 0.25},
    }
    tree, _ = report_of(study)
    d = tree["random"].values
    advanced, far, overflowed = failure_notes(tree)
    assert f"was advanced: {(d < 0).sum()} at step" in advanced and "max(delay, 0)" in advanced
    assert f"max_delay: {(d > 1).sum()} at step" in far and "Raise model.max_delay" in far
    assert f"diverged: {(abs(d - 0.5) < 0.1).sum()} at step" in overflowed
    assert table_of(tmp_path, "failures")["failures"].sum() == (abs(d - 0.5) > 0.5).sum()


@pytest.mark.parametrize(
    ("model", "sweep", "words"),
    [
        (scalar_model("-x(t - tau)", parameters={"tau": 1}), {"tau": [0.5, 1]}, "x(t - tau)"),
        (
            scalar_model("net", nodes=2)
            | {"coupling": {"net": {"weights": [[0, 1], [1, 0]], "term": "source.x", "delay": 2}}},
            {},
            "2 on the edges of net",
        ),
    ],
)
def test_the_report_names_delays_that_are_swept_or_on_edges(
    report_of, tmp_path, model, sweep, words
):
    study = {"trials": 2, "model": model, "simulation": {"schemes": "em-li", "steps": 0.5}}
    report_of(study | ({"sweep": sweep} if sweep else {}))
    page = page_of(tmp_path)
    assert "Constant delays" not in page
    assert words in page.partition(">Delays<")[2][:100]


def test_an_oscillator_that_diverges_is_told_of_heun(report_of):
    model = {"state": ["x", "v"], "end_time": 2000, "history": [1, 0], "drift": {"f": ["v", "-x"]}}
    study = {"trials": 1, "model": model, "simulation": {"schemes": "em", "steps": 2}}
    tree, _ = report_of(study)
    assert "em-heun adds far less" in next(failure_notes(tree))
