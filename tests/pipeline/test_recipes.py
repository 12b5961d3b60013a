"""The recipes of docs/architecture.md: each addition is one entry in one list."""

import numpy as np
import pytest

import pipeline
from sddecore import Model, solve
from sddecore.expressions.matrix import total
from sddecore.schemes import lookups, steppers
from sddecore.schemes.integrals import dW, h
from tests.support import scalar_model


def wong_zakai(eq, I, a):
    """Milstein's scheme for one noise with no delay, written out afresh."""
    (b,), slope = eq.b, eq.A[0] + eq.jacobians[0][0]
    return steppers.Step(eq.X + total([a * h, b * dW(0), slope @ b * ((dW(0) * dW(0) - h) / 2)]))


@pytest.fixture
def added():
    additions = [
        (steppers.STEPPERS, steppers.Stepper("wz", wong_zakai)),
        (
            lookups.LOOKUPS,
            lookups.Lookup(
                "near", lambda y: (y.theta < 0.5).select(y.start, y.end), interpolates=True
            ),
        ),
    ]
    for entries, entry in additions:
        entries.append(entry)
    yield
    for entries, entry in additions:
        entries.remove(entry)


def test_an_added_stepper_runs_a_convergence_study_and_is_its_reference(added, client, tmp_path):
    study = {
        "trials": 400,
        "model": scalar_model("-x(t - 0.3)", "cos(x)"),
        "simulation": {
            "schemes": ["wz", "wz-bridge-heun", "milstein", "em"],
            "steps": [2**-4, 2**-5, 2**-6, 2**-7],
            "refined_step": 2**-11,
            "reference": "wz",
        },
    }
    summary = pipeline.run(study, tmp_path / "out.zarr", client, progress=False)["summary"]
    np.testing.assert_allclose(summary["order"][:, 0], [1, 1, 1, 0.5], atol=0.15)
    np.testing.assert_allclose(*summary["rmse"].sel(scheme=["wz", "milstein"]), rtol=1e-9)
    assert np.isfinite(summary["reference_error"]).all()


def test_an_added_look_up_rule_is_used(added):
    ramp = {
        "state": ["x", "y"],
        "end_time": 3,
        "history": [0, 0],
        "drift": {"f": [1, "x(t - 0.3)"]},
    }
    final = [
        solve(Model.from_dict(ramp), f"em-{rule}", 1, trials=1).state[0, -1, 1]
        for rule in ("near", "left", "li")
    ]
    np.testing.assert_allclose(final, [1 + 2, 0 + 1, 0.7 + 1.7])
