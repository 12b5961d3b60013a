"""What taming changed is counted, stored, marked wherever it is shown, and warned of."""

import html
import tarfile
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pipeline
from pipeline import plots
from pipeline.report.building import write_report
from pipeline.report.drawing import Drawing
from pipeline.results.notes import failure_notes
from pipeline.results.tables import result_tables
from sddecore import AccuracyWarning, Model, solve
from tests.support import ROOT, scalar_model, write_study

# A semiconductor laser in SI units, whose tamed state never moves.
LASER = {
    "trials": 1,
    "model": {
        "state": ["A", "phi", "N"],
        "end_time": 3e-9,
        "history": [1.3e10, 0, 1.9e24],
        "parameters": {"G": 8.4e-13, "Ntr": 1.4e24, "tp": 1.927e-12, "ts": 2.04e-9}
        | {"kappa": 6e9, "tau": 1.5e-9, "alpha": 3, "J": 1.098e33},
        "drift": {
            "f": [
                "(G*(N - Ntr) - 1/tp)*A/2 + kappa*A(t - tau)*cos(phi - phi(t - tau))",
                "alpha*(G*(N - Ntr) - 1/tp)/2 - kappa*A(t - tau)/A*sin(phi - phi(t - tau))",
                "J - N/ts - G*(N - Ntr)*A^2",
            ]
        },
    },
    "simulation": {
        "schemes": ["em-li", "em-li-tamed"],
        "steps": [4e-12, 2e-12, 1e-12],
        "refined_step": 1e-13,
        "reference": "em-li-tamed",
    },
    "payoffs": {"power": "path_mean(A^2)/1e20"},
}
# A laser with an absorber, whose tamed power at step 1 is several times too large.
PULSING = {
    "state": ["G", "Q", "I"],
    "end_time": 21780,
    "history": [2.4, 2.2, "where(t < -1090, 20, 0)"],
    "drift": {
        "f": [
            "0.01*(2.4 - G*(1 + I))",
            "0.02*(2.2 - Q*(1 + 5*I))",
            "(G - Q - 1)*I + 0.05*I(t - 1100)",
        ]
    },
    "noise": {"g": [1e-4, 0, 0]},
}
# At step 1/2, all four steps are tamed in the trials with |push| > 2, and none at step 1/16.
PUSHED = {
    "trials": 21,
    "model": scalar_model("push", "x/9", end_time=2, random={"push": "uniform(-4, 4)"}),
    "simulation": {
        "schemes": ["em", "em-tamed"],
        "steps": [2**-1, 2**-4],
        "refined_step": 2**-6,
        "reference": "em-tamed",
        "observe": "grid",
    },
    "payoffs": {"last": "x"},
}


def run_with_warnings(client, study, path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tree = pipeline.run(study, path, client, progress=False, **options)
    return tree, [str(x.message) for x in caught if x.category is AccuracyWarning]


def with_simulation(study, **changes):
    return study | {"simulation": study["simulation"] | changes}


def summary_of(tree):
    return tree["summary"].to_dataset()


@pytest.fixture(scope="module")
def pushed(client, tmp_path_factory):
    path = tmp_path_factory.mktemp("taming") / "pushed.zarr"
    return path, *run_with_warnings(client, PUSHED, path, shard_size=8)


@pytest.fixture
def legends(monkeypatch):
    """Each figure's legend by its name. Figures are drawn, but not laid out or saved."""
    found = {}

    def render(drawing):
        found[drawing.name] = "\n".join(x.get_text() for x in drawing.figure().legends[0].texts)
        return {"png": b""}

    monkeypatch.setattr(Drawing, "render", render)
    return found


@pytest.mark.parametrize("scheme", ["em-tamed", "milstein-bridge-tamed"])
def test_solve_counts_the_steps_whose_drift_would_move_by_more_than_one(scheme):
    model = Model.from_dict(scalar_model("-x^3 + exp(x(t - 1)/9) - exp(x/9)", "x", 4, end_time=4))
    with pytest.warns(AccuracyWarning, match=f"Taming changed .* Use {scheme[:-6]} or"):
        paths = solve(model, scheme, 2**-3, trials=21)
    x = paths.state[:, :-1, 0]
    delayed = np.hstack([np.full((21, 8), 4.0), x[:, :-8]])
    moves = abs(-(x**3) + np.exp(delayed / 9) - np.exp(x / 9)) / 8
    np.testing.assert_array_equal(paths.tamed_steps, (moves > 1).sum(axis=1))
    assert len(set(paths.tamed_steps)) > 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("scheme", "drift"), [("em-tamed", 2), ("em", 200)])
def test_no_step_is_counted_that_taming_left_alone(scheme, drift):
    paths = solve(Model.from_dict(scalar_model(drift)), scheme, 0.5, trials=2)
    assert paths.tamed_steps.tolist() == [0, 0]


def test_counts_are_stored_for_each_trial_and_summed(pushed):
    _, tree, notes = pushed
    is_tamed = abs(tree["random"].values[:, 0]) > 2
    expected = np.zeros((21, 2, 2), int)
    expected[is_tamed, 1, 0] = 4
    np.testing.assert_array_equal(tree["tamed_steps"], expected)
    np.testing.assert_array_equal(tree["summary/tamed_steps"], expected.sum(axis=0))
    assert tree["summary/tamed_trials"].values.tolist() == [[0, 0], [is_tamed.sum(), 0]]
    (note,) = notes
    assert f"changed {4 * is_tamed.sum()} steps" in note
    assert f"{is_tamed.sum()} at step 2^-1, of 21" in note


def test_just_the_tamed_results_are_marked_in_tables(pushed):
    *_, errors, option, change, _ = result_tables(summary_of(pushed[1]))
    # The errors' last row is the order, and the one change is that from the tamed step.
    for table, marked in ((errors, [0, 2]), (option, [0]), (change, [0])):
        places = [(i, j) for i, row in enumerate(table.rows) for j, x in enumerate(row) if "†" in x]
        assert places == [(i, 2) for i in marked]
        assert table.notes[0].startswith("† Taming changed")


def test_just_the_tamed_points_are_crossed_out_in_figures(pushed):
    tree = pushed[1]
    at = summary_of(tree).sel(scheme="em-tamed", step=0.5).isel(time=-1, option=0)
    for plot, name in ((plots.error_by_step, "rmse"), (plots.option_by_step, "option_value")):
        ax = Figure().add_subplot()
        plot(tree, ax)
        (crosses,) = [x for x in ax.lines if x.get_label() == "changed by taming"]
        assert crosses.get_xydata().tolist() == [[0.5, at[name]]]
    for plot in (plots.error_by_time, plots.option_by_trials, plots.sample_paths):
        for step in (2**-1, 2**-4):
            ax = Figure().add_subplot()
            plot(
                tree, ax, step=step, **{"scheme": "em-tamed"} if plot is plots.sample_paths else {}
            )
            legend = " ".join(ax.get_legend_handles_labels()[1])
            assert ("changed by taming" in legend) == (step == 0.5)


def test_the_report_marks_its_page_latex_and_csv(pushed, legends, tmp_path):
    path, tree, (note,) = pushed
    page = html.unescape(write_report(path, tmp_path).read_text("utf-8"))
    assert note in page and page.count("<td>† ") == 5 + 4 + 2  # errors, orders, payoff, change
    assert (tmp_path / "tables/option-1.tex").read_text().count(r"\dag{}") == 2
    assert "changed by taming" in legends["error-by-cost"]
    count = tree["summary/tamed_trials"].max().item()
    for name in ("errors", "options", "running-estimates", "moments", "runs"):
        table = pd.read_csv(tmp_path / f"tables/{name}.csv")
        is_tamed = (table["scheme"] == "em-tamed") & (table["step"] == 0.5)
        assert table["tamed_trials"].tolist() == (count * is_tamed).tolist()
    orders = pd.read_csv(tmp_path / "tables/orders.csv").query("time == 2")
    assert orders["tamed_trials"].tolist() == [0, count]


def test_replay_says_whether_its_trial_was_tamed(pushed, recwarn):
    path, tree, _ = pushed
    counts = tree["tamed_steps"].values[:, 1, 0]
    calm = pipeline.replay(path, int(counts.argmin()), scheme="em-tamed", step=0.5)
    assert calm.attrs["tamed_steps"] == 0 and not recwarn.list
    with pytest.warns(AccuracyWarning, match="Taming changed 4 steps"):
        tamed = pipeline.replay(path, int(counts.argmax()), scheme="em-tamed", step=0.5)
    assert tamed.attrs["tamed_steps"] == 4


def test_a_tamed_reference_gives_no_error_or_order(client, cli, legends, tmp_path):
    tree, _ = run_with_warnings(client, LASER, tmp_path / "s.zarr")
    for name in ("rmse", "rmse_stderr", "order", "order_stderr", "reference_error"):
        assert tree["summary"][name].isnull().all(), name
    assert tree["reference_tamed_steps"].values.tolist() == [30_000]
    result = cli("run", write_study(tmp_path / "laser.toml", LASER), "--out", tmp_path / "s.zarr")
    assert result.out.count("unknown") == 6 and result.out.count("† 1.69") == 3
    assert "Warning: Taming changed the reference in 1 of 1 trials" in result.err
    assert "no error and no order" in write_report(tmp_path / "s.zarr", tmp_path / "r").read_text(
        "utf-8"
    )
    assert not any("error" in name for name in legends)


def test_a_tamed_coarse_reference_gives_errors_but_no_floor(client, tmp_path):
    study = with_simulation(PUSHED, steps=[1, 0.5], refined_step=0.25)
    summary = summary_of(run_with_warnings(client, study, tmp_path / "s.zarr")[0])
    assert summary["tamed_references"] == 0 < summary["tamed_coarse_references"]
    assert summary["rmse"].notnull().all() and summary["reference_error"].isnull().all()
    assert "taming changed the coarser run" in next(result_tables(summary)).notes[1]


def test_the_advice_works_for_the_laser_in_si_units(client, tmp_path):
    study = with_simulation(LASER, schemes=["em-li", "em-li-implicit"], reference="em-li")
    summary = summary_of(run_with_warnings(client, study, tmp_path / "s.zarr")[0])
    np.testing.assert_allclose(summary["option_value"], 1.511, rtol=0.01)


def test_the_advice_works_for_the_pulsing_laser():
    def power(scheme, step):
        return solve(Model.from_dict(PULSING), scheme, step, trials=1).state[..., 2].mean()

    converged = power("em-li", 0.05)
    with pytest.warns(AccuracyWarning, match="shorten the step.*em-li-implicit") as caught:
        assert np.isnan(power("em-li", 1))
    assert "tamed" not in str(caught[0].message)
    with pytest.warns(AccuracyWarning, match="Use em-li or em-li-implicit, and shorten"):
        assert power("em-li-tamed", 1) > 3 * converged
    assert power("em-li", 0.25) == pytest.approx(converged, rel=0.02)
    assert power("em-li-implicit", 1) == pytest.approx(converged, rel=0.1)
    # Between pulses, I decays through the numbers that are too small to have all their digits.
    assert power("em-li-implicit", 0.25) == pytest.approx(converged, rel=0.02)


def test_a_store_of_format_1_says_that_it_cannot_tell(client, legends, tmp_path):
    with tarfile.open(ROOT / "tests/data/format-1-tamed.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    path = tmp_path / "tamed.zarr"
    (note,) = failure_notes(pipeline.open(path))
    assert "cannot tell whether taming changed em-tamed" in note
    tree, notes = run_with_warnings(client, PUSHED, path, trials=24)
    assert notes == [note] and "tamed_steps" not in tree
    *_, errors, option, _, _ = result_tables(summary_of(tree))
    assert all(cell.startswith("? ") for row in errors.rows for cell in row[1:])
    assert "is itself about" not in " ".join(errors.notes)
    assert [[cell[0] == "?" for cell in row[1:]] for row in option.rows] == [[False, True]] * 2
    write_report(path, tmp_path / "r")
    assert "perhaps changed by taming" in legends["error-by-step-5"]
    runs = pd.read_csv(tmp_path / "r/tables/runs.csv")
    assert runs["tamed_trials"].isna().tolist() == [False, False, True, True]
