"""Derivatives and exponents are stored, swept, lengthened and estimated like any other payoff."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import lambertw

import pipeline
from pipeline.errors import RunError
from pipeline.estimate.search import Status
from pipeline.store import snapshot
from pipeline.study.checking import load_study
from sddecore import AccuracyWarning, InputError, Model, solve
from sddecore.models.derivatives import reading
from tests.core.models.test_derivatives import BLACK_SCHOLES, OPTIONS, lagging
from tests.differential.test_relations import in_short_windows, same, simulate

MODEL = {
    "state": "x",
    "end_time": 4,
    "parameters": {"k": 1, "tau": 0.5},
    "history": 0.5,
    "drift": {"f": "-k*sin(x(t - tau))"},
    "noise": {"g": 0.2},
}
PAYOFFS = {
    "by gain": "diff(path_max(x) + x^2, k)",
    "by delay": "diff(path_mean(x^2), tau)",
    "wide": "diff(diff(x^2, k), tau, 0.25)",
    "rate": "lyapunov(1.5)",
}
STUDY = {"trials": 20, "model": MODEL, "payoffs": PAYOFFS}
STUDY["simulation"] = {"schemes": ["em-li", "milstein-bridge-heun"], "steps": [2**-3, 2**-4]}


def run(study, folder, client, **more):
    return pipeline.run(study, folder / "out.zarr", client, progress=False, **more)


@pytest.mark.filterwarnings("ignore:.*step:sddecore.AccuracyWarning")
@pytest.mark.slow
def test_each_point_and_step_of_a_sweep_is_what_solve_gives(tmp_path, client, cli):
    tree = run(
        STUDY | {"sweep": {"k": [0, 1.5], "tau": [0.5, 0.75]}}, tmp_path, client, shard_size=8
    )
    assert list(tree["component"].values) == ["x"]
    for k, tau, scheme, step in [
        (0, 0.75, "em-li", 2**-3),
        (1.5, 0.5, "milstein-bridge-heun", 2**-4),
    ]:
        model = Model.from_dict(MODEL | {"parameters": {"k": k, "tau": tau}})
        alone = solve(model, scheme, step, 2**-4, trials=20, payoffs=PAYOFFS).payoffs
        stored = tree["payoff"].sel(k=k, tau=tau, scheme=scheme, step=step)
        for name, values in alone.items():
            np.testing.assert_allclose(stored.sel(option=name), values, 1e-9, 1e-12)
    replayed = pipeline.replay(
        tmp_path / "out.zarr", 3, scheme="em-li", step=2**-3, point={"k": 1.5, "tau": 0.5}
    )
    assert replayed["state"].values[-1] == tree["state"].values[3, 1, 0, 0, 0, -1]
    assert cli("verify", tmp_path / "out.zarr").status == 0
    assert cli("report", tmp_path / "out.zarr", "--out", tmp_path / "report").status == 0


@pytest.mark.slow
def test_a_long_run_is_lengthened_with_its_derivatives(tmp_path, client):
    study = STUDY | {"trials": 2, "simulation": {"schemes": "em-li", "steps": 2**-4}}
    study["simulation"]["observe"] = {"every": 1000}
    shorter, longer = (study | {"model": MODEL | {"end_time": x}} for x in (3000, 5000))
    short = [x | {"seed": 0, "model": MODEL | {"end_time": T}} for x, T in ((study, 4), (study, 7))]
    for x in short:
        x["simulation"] = x["simulation"] | {"observe": {"every": 1}}
    same(in_short_windows(short[1], short[0]), simulate(short[1])[0], 0)
    run(shorter, tmp_path, client)
    found = run(longer, tmp_path, client)["payoff"].values[..., 0, 0]
    whole = solve(Model.from_dict(longer["model"]), "em-li", 2**-4, trials=2, payoffs=PAYOFFS)
    assert found.T.tolist() == [whole.payoffs[name].tolist() for name in PAYOFFS]


def test_a_parameter_in_another_place_is_another_study():
    model = MODEL | {"parameters": {"a": 1, "b": 1, "tau": 1}}
    for payoff in ("diff(x, a)", "diff(x, a, 0.5)"):
        one, other = (
            load_study(STUDY | {"model": model | {"drift": {"f": f}}, "payoffs": {"d": payoff}})
            for f in ("a*x - b*x^3", "b*x - a*x^3")
        )
        assert one.canonical["model"] != other.canonical["model"]


def test_a_sweep_maps_where_a_model_is_stable(tmp_path, client):
    gains, delays = np.array([0.5, 1, 2]), np.array([0.5, 1, 2])
    model = MODEL | {"end_time": 1000, "history": 0, "noise": []}
    study = {"trials": 1, "model": model, "payoffs": {"rate": "lyapunov(20)"}}
    study |= {"simulation": {"schemes": "em-li-heun", "steps": 2**-5}}
    tree = run(study | {"sweep": {"k": list(gains), "tau": list(delays)}}, tmp_path, client)
    known = lambertw(-np.outer(gains, delays)).real / delays
    np.testing.assert_allclose(tree["summary"]["option_value"].squeeze(), known, atol=3e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the bias of its width:sddecore.AccuracyWarning")
@pytest.mark.parametrize(
    ("model", "payoff", "known", "tolerance"),
    [
        (BLACK_SCHOLES, "diff(call, S0)", 0.63683, 1e-3),
        (BLACK_SCHOLES, "diff(digital, S0, 0.5)", 0.018762, 5e-4),
        (lagging(0.7), "diff(y, tau)", -1.3, 1e-2),
    ],
)
def test_a_derivative_to_a_tolerance(model, payoff, known, tolerance, tmp_path, client):
    for name, text in OPTIONS.items():
        payoff = payoff.replace(name, text)
    study = {"model": model, "payoffs": {"d": payoff}, "estimate": {"tolerance": tolerance}}
    summary = run(study, tmp_path, client)["summary"]
    assert summary["outcome"].item() == 0
    assert summary["estimate"].item() == pytest.approx(known, abs=3 * tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"drift": {"f": "x - x^3"}, "noise": {"g": 0.1}}, "too rare to be drawn"),
        ({"drift": {"f": "abs(x) - 2*x"}, "noise": {"g": "x/9"}}, "exactly on a corner"),
        ({"drift": {"f": "-7*sin(x(t - 1)) - x"}, "end_time": 64}, "exploded in"),
    ],
)
def test_a_doubtful_derivative_meets_no_tolerance(changes, words, tmp_path, client):
    model = MODEL | {"end_time": 16, "parameters": {"a": 0}, "history": "a"} | changes
    study = {"model": model, "payoffs": {"d": "diff(x, a)", "plain": "cos(x)"}}
    with pytest.raises(RunError, match=f"not met for d: .*{words}"):
        run(study | {"estimate": {"tolerance": 0.1}}, tmp_path, client)
    summary = xr.open_datatree(tmp_path / "out.zarr", engine="zarr", consolidated=False)["summary"]
    assert summary["outcome"].values.tolist() == [Status.DOUBTFUL_DERIVATIVE, Status.MET]
    assert np.isnan(summary["estimate_stderr"].values[0])


@pytest.mark.slow
def test_a_tolerance_names_the_biases_that_it_leaves_out(tmp_path, client):
    payoffs = {"wide": "diff(x, k, 0.25)", "rate": "lyapunov(2)", "plain": "diff(x, k)"}
    study = {"model": MODEL, "payoffs": payoffs, "estimate": {"tolerance": 0.05}}
    with pytest.warns(AccuracyWarning, match="leaves out the bias"):
        summary = run(study, tmp_path, client)["summary"]
    wide, rate = summary.attrs["warnings"]
    assert "wide leaves out the bias of its width" in wide
    assert "rate leaves out the bias of a finite time" in rate
    assert not summary["outcome"].any()


def test_rare_paths_are_sought_at_each_point_of_a_sweep(tmp_path, client):
    model = MODEL | {"end_time": 16, "history": "k", "drift": {"f": "x - x^3"}}
    study = {"trials": 500, "model": model, "payoffs": {"d": "diff(x, k)"}, "sweep": {"k": [0, 1]}}
    with pytest.warns(AccuracyWarning, match="too rare to be drawn.* in 500 of 1,000 trials"):
        tree = run(study | {"simulation": {"schemes": "em-li", "steps": 2**-3}}, tmp_path, client)
    assert tree["tangent_peak"]["tangent_name"].values.tolist() == ["diff(x, k)"]


def test_a_delay_in_the_noise_meets_no_tolerance():
    study = {"model": MODEL | {"noise": {"g": "x(t - tau)"}}, "estimate": {"tolerance": 0.1}}
    with pytest.raises(InputError, match=r"tau moves a delay of the noise.*diff\(f, tau, width\)"):
        load_study(study | {"payoffs": {"d": "diff(x, tau)"}})


def test_a_store_keeps_the_warning_that_a_derivative_exploded(tmp_path, client):
    model = MODEL | {"end_time": 400, "drift": {"f": "-k*sin(x(t - 1))"}}
    study = {
        "trials": 4,
        "model": model,
        "payoffs": {"d": "diff(cos(x), k)"},
        "sweep": {"k": [1, 7]},
    }
    with pytest.warns(AccuracyWarning, match="exploded in 4 of 8 trials"):
        tree = run(study | {"simulation": {"schemes": "em-li", "steps": 2**-5}}, tmp_path, client)
    assert tree["derivative_exploded"].squeeze().values.tolist() == [[False, True]] * 4


TIED = {"state": "x", "end_time": 1, "parameters": {"K": 1}, "history": 1, "drift": {"f": 0}}


@pytest.mark.parametrize(
    "result",
    [
        {"payoffs": {"d": "diff(max(x - K, 0), K)"}},
        {"outputs": {"d": {"value": "diff(max(x - K, 0), K)", "at": [0.5]}}},
    ],
)
def test_a_store_tells_at_which_strike_the_state_ties(result, tmp_path, client):
    study = {"trials": 3, "model": TIED, "sweep": {"K": [0.5, 1, 2]}} | result
    with pytest.warns(AccuracyWarning, match="exactly on a corner.* 3 of 9 trials"):
        tree = run(study | {"simulation": {"schemes": "em-li", "steps": 0.25}}, tmp_path, client)
    assert tree["derivative_fault"].squeeze().values.tolist() == [[0, 1, 0]] * 3


def test_a_tie_with_the_strike_meets_no_tolerance(tmp_path, client):
    study = {"model": TIED, "payoffs": {"d": "diff(max(x - K, 0), K)"}}
    with pytest.raises(RunError, match=r"not met for d: .*exactly on a corner"):
        run(study | {"estimate": {"tolerance": 0.1}}, tmp_path, client)


@pytest.mark.parametrize("more", [{}, {"cases": {"low": {"K": 0.5}, "high": {"K": 2}}}])
def test_a_store_with_no_array_for_ties_goes_on_without(more, tmp_path, client, cli, monkeypatch):
    study = {"trials": 3, "model": TIED | {"noise": {"g": 1}}} | more
    study["payoffs"] = {"d": "diff(max(x - K, 0), K)"}
    study["simulation"] = {"schemes": "em-li", "steps": 0.25}
    with monkeypatch.context() as patch:
        patch.setattr(reading, "may_tie", lambda _: False)
        patch.setattr(snapshot, "_latest_study", {})
        run(study, tmp_path, client)
    grown, fresh = (run(study, x, client, trials=7) for x in (tmp_path, tmp_path / "fresh"))
    for case in more.get("cases", ["."]):
        assert "derivative_fault" in fresh[case] and "derivative_fault" not in grown[case]
        np.testing.assert_array_equal(grown[case]["payoff"], fresh[case]["payoff"])
    assert cli("verify", tmp_path / "out.zarr").status == 0
