"""What to try when a scheme diverges or is tamed."""

from dataclasses import replace

from sddecore.schemes.drifts import EXPLICIT
from sddecore.schemes.names import Scheme


def taming_advice(scheme: Scheme) -> str:
    return (
        "Taming cuts the drift's move in one step to a length of 1, in the model's own units, so "
        f"such results can be far off and still look converged. Use "
        f"{replace(scheme, drift=EXPLICIT)}, and shorten the step until no trial diverges and the "
        "results stop changing."
    )


def divergence_advice(scheme: Scheme) -> str:
    return (
        "Against overflow, shorten the step until no trial diverges and the results stop changing. "
        "A root or logarithm of a negative state is NaN at any step: guard it, as in "
        "sqrt(max(x, 0))."
    )
