"""What to try when trials diverge, fail or are tamed."""

from dataclasses import replace

from sddecore.kernels.trial import Failure
from sddecore.schemes.drifts import DRIFTS, EXPLICIT
from sddecore.schemes.names import Scheme

_IMPLICIT = next(drift for drift in DRIFTS if drift.solves)
_SHORTEN = "shorten the step until no trial diverges and the results stop changing"
_AFTER_FAILURE = {
    Failure.ADVANCED: "Keep each delay at zero or above, as in x(t - max(delay, 0)).",
    Failure.TOO_FAR_BACK: "Raise model.max_delay, and let the history reach that far back.",
    Failure.NOT_CONVERGED: (
        "Shorten the step, which must resolve any fast growth. The drift must also be finite and "
        "continuous where the state goes."
    ),
    Failure.NEGATIVE_RATE: "Keep each rate finite and at zero or above, as in max(rate, 0).",
    Failure.ENDLESS_EVENTS: (
        "Check that no event sets off itself or another at once. If a rate is that high, shorten "
        "the step."
    ),
}


def taming_advice(scheme: Scheme) -> str:
    others = " or ".join(str(replace(scheme, drift=drift)) for drift in (EXPLICIT, _IMPLICIT))
    return (
        "Taming cuts the drift's move in one step to a length of 1, in the model's own units, so "
        f"such results can be far off and still look converged. Use {others}, and {_SHORTEN}."
    )


def divergence_advice(scheme: Scheme, in_network: bool) -> str:
    other = ""
    if not (in_network or scheme.stepper.has_exponential or scheme.drift.solves):
        other = f" If the drift is stiff, {replace(scheme, drift=_IMPLICIT)} allows longer steps."
    return (
        f"Against overflow, {_SHORTEN}.{other} A root or logarithm of a negative state is NaN at "
        "any step: guard it, as in sqrt(max(x, 0))."
    )


def failure_advice(cause: int) -> str:
    return _AFTER_FAILURE[Failure(cause)]
