"""Payoffs that name other payoffs, dates and delayed states."""

import numpy as np
import pytest

from sddecore import InputError, Model, solve
from sddecore.frontend import contents, read_payoffs
from tests.support import scalar_model

EVENT = {"events": {"hit": {"rate": 3}}}


def read(payoffs, **more):
    return read_payoffs(payoffs, contents(Model.from_dict(scalar_model("x", "x") | more)))


def test_a_payoff_may_name_others_in_any_order():
    payoffs = {"out": "alive*call", "call": "max(x - 1, 0)", "alive": "path_max(x) < 3"}
    paid = solve(Model.from_dict(scalar_model(0, "x")), "em-li", 0.1, payoffs=payoffs).payoffs
    assert list(paid) == list(payoffs)
    assert paid["out"].any()
    np.testing.assert_array_equal(paid["out"], paid["alive"] * paid["call"])


@pytest.mark.parametrize(
    ("payoffs", "written", "more"),
    [
        ({"x": "x^2", "e": 7, "T": 3, "p": "x + e + T"}, "x + e + T", {}),
        ({"exp": "x", "p": "exp(x) + exp"}, "exp(x) + x", {}),
        ({"s": 5, "p": "s*integral(s, s, 0, 1, 2)"}, "5*integral(s, s, 0, 1, 2)", {}),
        ({"hit": "count(hit)", "p": "hit + first(hit)"}, "count(hit) + first(hit)", EVENT),
        ({"μ": "mean(x)", "p": "mean((x - mu)^2)"}, "mean((x - mean(x))^2)", {"nodes": 2}),
    ],
)
def test_the_models_own_names_keep_their_meaning(payoffs, written, more):
    assert read(payoffs, **more)["p"] is read({"p": written}, **more)["p"]


@pytest.mark.parametrize(
    ("payoffs", "more", "message"),
    [
        ({"a": "b", "b": "2*a"}, {}, r"defined from itself \(a -> b -> a\)"),
        ({"a": "a"}, {}, "unknown name 'a'"),
        ({"a": "b", "b": "y"}, {}, "payoffs.b = 'y': unknown name"),
        ({"a": "x", "b": "path_max(a)"}, {}, "cannot stand inside path_max"),
        ({"a": "count(hit)", "b": "mean(x*a)"}, EVENT | {"nodes": 2}, "cannot stand inside mean"),
        ({"a": "path_var(x)"}, {}, r"path_mean\(x\^2\) - path_mean\(x\)\^2"),
        ({"a": "path_sum(x)"}, {}, r"T\*path_mean\(x\)"),
    ],
)
def test_a_bad_payoff_is_refused(payoffs, more, message):
    with pytest.raises(InputError, match=message):
        read(payoffs, **more)
