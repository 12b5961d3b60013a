"""Says which schemes can run which equations."""

from collections.abc import Iterable
from dataclasses import replace

from sddecore.errors import InputError, shown
from sddecore.expressions.graph import walk
from sddecore.expressions.leaves import Coupled, State, StateAt
from sddecore.models.equation import Equation
from sddecore.models.writing_out import obstacle, written_out
from sddecore.schemes.lags import is_shared, lag_of
from sddecore.schemes.names import Scheme
from sddecore.schemes.rules import BRIDGE, EXPLICIT, LINEAR
from sddecore.schemes.steppers import EULER_MARUYAMA


def check_support(equation: Equation, scheme: Scheme, key: str) -> None:
    """Refuse a scheme that cannot run this equation, whose swept delays must be fixed."""
    if fault := _fault(equation, scheme):
        lookups = (BRIDGE, LINEAR) if scheme.stepper.has_integrals else (LINEAR,)
        nearest = [replace(scheme, lookup=lookup) for lookup in lookups]
        nearest += [Scheme(EULER_MARUYAMA, False, LINEAR, x) for x in (scheme.drift, EXPLICIT)]
        working = next(other for other in nearest if not _fault(equation, other))
        raise InputError(f"{key} = {shown(str(scheme))}: {fault}. Use {working}.")


def as_run(equation: Equation, schemes: Iterable[Scheme]) -> Equation:
    """Return the equation, with its network written out if one of these schemes needs that."""
    needs = equation.network and any(_fault_in_network(equation, scheme) for scheme in schemes)
    return written_out(equation) if needs else equation


def _fault(equation: Equation, scheme: Scheme) -> str | None:
    if scheme.tamed and (equation.variations or equation.tangents):
        return "taming would cut the derivatives too, so only diff with a width works with it"
    if equation.network and (fault := _fault_in_network(equation, scheme)):
        kind = obstacle(equation)
        return fault.format(f"a network {kind}") if kind else _fault(written_out(equation), scheme)
    if equation.look_backs and scheme.is_augmented:
        return "an augmented mesh needs constant delays, and this model's vary"
    if scheme.lookup.reads_noise and not all(is_shared(x.time) for x in equation.look_backs):
        return f"-{scheme.lookup.suffix} cannot follow a delay that differs from trial to trial"
    return None


def _fault_in_network(equation: Equation, scheme: Scheme) -> str | None:
    """Return why the loop over the edges cannot run the scheme, with {} for the network."""
    if scheme.is_augmented:
        return "{} has no augmented mesh"
    if scheme.lookup.reads_noise:
        return f"{{}} cannot use -{scheme.lookup.suffix}"
    if scheme.stepper.has_exponential:
        return f"{{}} cannot use the matrix exponential of {scheme.stepper.name}"
    if not scheme.stepper.has_one_stage:
        return f"{{}} cannot use {scheme.stepper.name}, which may have several stages"
    if scheme.drift.solves or scheme.tamed:
        return f"{{}} cannot use -{scheme.drift.suffix}"
    if scheme.stepper.has_integrals and any(
        isinstance(x, Coupled) or (isinstance(x, State | StateAt) and lag_of(x))
        for x in walk(equation.diffusion_entries)
    ):
        return f"in {{}}, {scheme.stepper.name} needs noise with no coupling and no delay"
    return None
