import io
import shutil

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import pipeline
from pipeline import InputError, RunError, plots
from tests.support import scalar_model, small_study

SCHEMES = ["em-li", "milstein", "mm"]
HOSTILE = r"$\nosuch{$ 100%"
TRIALS = 60
Z = 2.000995  # Student's t for 59 degrees of freedom


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    study = small_study(trials=TRIALS, payoffs={"digital": "x1 > 1.54", HOSTILE: "x2"})
    study["simulation"] |= {
        "schemes": SCHEMES,
        "steps": [2**-3, 2**-1, 2**-5, 2**-4],
        "observe": [0, 1, "tau1", 4],
    }
    path = tmp_path_factory.mktemp("plots") / "store.zarr"
    pipeline.run(study, path, client, shard_size=32, progress=False)
    return path


@pytest.fixture(scope="module")
def tree(store):
    return pipeline.open(store)


@pytest.fixture(scope="module")
def summary(tree):
    return tree["summary"].to_dataset().sortby("step")


@pytest.fixture(scope="module")
def awkward(client, tmp_path_factory):
    """Cases in which no trial moves, and in which some diverge at the longer step."""
    study = {
        "trials": 100,
        "model": scalar_model("-a*x^3", "2*a*x", history=2, end_time=4, parameters={"a": 1}),
        "simulation": {
            "schemes": ["em"],
            "steps": [2**-3, 2**-7],
            "refined_step": 2**-9,
            "reference": "em",
            "observe": [2, 4],
        },
        "cases": {"still": {"a": 0}, "wild": {"a": 1}},
    }
    with pytest.warns(Warning, match="diverged"):
        return pipeline.run(study, tmp_path_factory.mktemp("plots") / "s", client, progress=False)


def drawn(plot, tree, **options):
    ax = Figure(layout="constrained").add_subplot()
    plot(tree, ax, **options)
    return ax


def curve(ax, label):
    (line,) = [x for x in ax.lines if x.get_label().split(",")[0] == label]
    return line.get_xydata().T


def legend(ax):
    return "\n".join(text.get_text() for text in ax.get_legend().get_texts())


def edges(band, xs):
    corners = band.get_paths()[0].vertices
    return np.array([[pick(corners[corners[:, 0] == x, 1]) for x in xs] for pick in (min, max)])


@pytest.mark.parametrize(("asked", "index"), [(None, -1), (1, 1), ("exp(2)/5", 2), (1.47781, 2)])
def test_error_by_step_draws_the_summary(tree, summary, asked, index):
    ax, at = drawn(plots.error_by_step, tree, time=asked), summary.isel(time=index)
    for scheme, band in zip(SCHEMES, ax.collections, strict=True):
        rmse, stderr = (at[x].sel(scheme=scheme).values for x in ("rmse", "rmse_stderr"))
        np.testing.assert_array_equal(curve(ax, scheme), [at["step"], rmse])
        expected = rmse * np.exp(np.outer([-Z, Z], stderr / rmse))
        np.testing.assert_allclose(edges(band, at["step"].values), expected, rtol=1e-6)
    assert set(curve(ax, "floor: the reference's own error")[1]) == {at["reference_error"].item()}
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")


def test_legend_gives_each_scheme_its_own_order(tree, summary):
    lines = legend(drawn(plots.error_by_step, tree)).splitlines()[:3]
    for line, order in zip(lines, summary["order"].isel(time=-1), strict=True):
        assert line.startswith(f"{order['scheme'].item()}, order ")
        assert float(line.split()[2]) == pytest.approx(order.item(), abs=0.005)


def test_guide_lines_have_the_slopes_that_they_name(tree):
    guides = {x.get_gid(): x for x in drawn(plots.error_by_step, tree).lines}
    for name, slope in (("slope 1/2", 0.5), ("slope 1", 1)):
        run, rise = np.diff(np.log(guides[name].get_xydata()), axis=0)[0]
        assert rise / run == pytest.approx(slope)


def test_just_the_points_below_the_floor_are_hollow(tree, summary):
    ax, at = drawn(plots.error_by_step, tree), summary.isel(time=-1)
    hollow = [y for x in ax.lines if x.get_markerfacecolor() == "white" for y in x.get_ydata()]
    assert 0 < len(hollow) < at["rmse"].size
    assert hollow == at["rmse"].values[at["below_floor"].values].tolist()
    exponent = np.log2(at["resolving_refined_step"].min().item())
    assert f"refined_step $2^{{{exponent:.0f}}}$" in legend(ax)


@pytest.mark.parametrize(("asked", "step"), [(None, 2**-5), ("2^-1", 0.5)])
def test_error_by_time_draws_the_summary_after_time_zero(tree, summary, asked, step):
    ax = drawn(plots.error_by_time, tree, step=asked)
    at = summary.sel(step=step).isel(time=slice(1, None))
    np.testing.assert_array_equal(curve(ax, "mm"), [at["time"], at["rmse"].sel(scheme="mm")])
    floor = curve(ax, "floor: the reference's own error")[1]
    np.testing.assert_array_equal(floor, at["reference_error"])


@pytest.mark.parametrize("integrals", [False, True])
def test_cost_counts_what_each_scheme_needs(tree, summary, integrals):
    ax, parts = drawn(plots.error_by_cost, tree, integrals=integrals), summary["part_seconds"]
    milstein = ["integrals_Iij", "integrals_delayed"]
    for scheme, reads in zip(SCHEMES, ([], milstein, [*milstein, "integrals_I0j"]), strict=True):
        at = summary.sel(scheme=scheme, time=4)
        seconds = at["scheme_seconds"] + integrals * sum(parts.sel(part=x).sum() for x in reads)
        seconds += parts.sel(part="exponential_mm") if scheme == "mm" else 0
        np.testing.assert_allclose(curve(ax, scheme), [seconds / TRIALS, at["rmse"]], rtol=1e-12)


def test_option_by_step_draws_the_mean_payoff_and_its_interval(tree):
    ax = drawn(plots.option_by_step, tree)
    payoff = tree["payoff"].sel(option="digital", scheme="em-li").sortby("step")
    mean, stderr = payoff.mean("trial").values, payoff.std("trial", ddof=1).values / TRIALS**0.5
    np.testing.assert_allclose(curve(ax, "em-li"), [payoff["step"], mean])
    expected = mean + np.outer([-Z, Z], stderr)
    np.testing.assert_allclose(edges(ax.collections[0], payoff["step"].values), expected, rtol=1e-6)


def test_option_by_trials_draws_the_running_mean_under_a_name_that_stays_text(tree):
    ax = drawn(plots.option_by_trials, tree, option=HOSTILE, step=2**-3)
    sizes, values = curve(ax, "milstein")
    payoff = tree["payoff"].sel(option=HOSTILE, scheme="milstein", step=2**-3).values
    assert sizes[-1] == TRIALS and len(sizes) > 10
    np.testing.assert_allclose(values, [payoff[: int(size)].mean() for size in sizes])
    assert ax.get_ylabel() == f"value of {HOSTILE}"
    ax.figure.savefig(io.BytesIO())  # as mathtext, the name would raise here


def test_sample_paths_draw_the_stored_trials_and_their_quantiles(tree):
    ax = drawn(plots.sample_paths, tree, component="x2", scheme="mm", step=0.5)
    state = tree["state"].sel(component="x2", scheme="mm", step=0.5)
    np.testing.assert_array_equal([x.get_ydata() for x in ax.lines[-5:]], state[:5])
    np.testing.assert_allclose(curve(ax, f"median of {TRIALS} trials")[1], state.median("trial"))
    for band, levels in zip(ax.collections, ([0.05, 0.95], [0.25, 0.75]), strict=True):
        expected = np.quantile(state, levels, axis=0)
        np.testing.assert_allclose(edges(band, state["time"].values), expected)


def test_a_missing_chunk_is_not_drawn_even_through_plain_xarray(store, tmp_path):
    copy = shutil.copytree(store, tmp_path / "copy.zarr")
    max((copy / "state").glob("c.*")).unlink()
    with pytest.raises(RunError, match="verify --repair"):
        drawn(plots.sample_paths, xr.open_datatree(copy, engine="zarr", chunks=None))


def test_what_cannot_be_drawn_is_counted(awkward):
    still = drawn(plots.error_by_step, awkward["still"])
    assert "not drawn: 2 exactly zero" in legend(still)
    still.figure.savefig(io.BytesIO())
    assert "not drawn: 1 diverged" in legend(drawn(plots.error_by_step, awkward["wild"]))
    lost = awkward["wild/summary/diverged"].sel(step=2**-3).item()
    paths = legend(drawn(plots.sample_paths, awkward["wild"], step=2**-3))
    assert f"not drawn: {lost} of 100 trials" in paths and f"median of {100 - lost} " in paths


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (plots.error_by_step, {"time": 3.9}, "time = 3.9: .* nearest is 4"),
        (plots.error_by_time, {"step": 0.13}, "step = 0.13: .* nearest is 0.125"),
        (plots.option_by_step, {"option": "digitl"}, "option = 'digitl': .*'digital'"),
        (plots.sample_paths, {"scheme": "milstien"}, "scheme = 'milstien': .*'milstein'"),
    ],
)
def test_a_choice_that_the_store_lacks_is_refused(tree, plot, options, message):
    with pytest.raises(InputError, match=message):
        drawn(plot, tree, **options)


def test_the_wrong_tree_is_refused(awkward):
    with pytest.raises(InputError, match=r"\['still', 'wild'\]"):
        drawn(plots.error_by_step, awkward)
    with pytest.raises(InputError, match="neither a store nor a case"):
        drawn(plots.error_by_step, awkward["wild/summary"])
    with pytest.raises(InputError, match=r"\[payoffs\]"):
        drawn(plots.option_by_step, awkward["wild"])
