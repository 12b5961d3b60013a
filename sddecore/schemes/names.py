"""Reads a scheme's name, and says which schemes can run which equations."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from sddecore.errors import InputError, shown, suggestion
from sddecore.expressions.delays import is_shared, lag_of
from sddecore.expressions.graph import walk
from sddecore.expressions.leaves import Coupled, State, StateAt
from sddecore.models.equation import Equation
from sddecore.models.writing_out import obstacle, written_out
from sddecore.schemes.rules import (
    AUGMENTED,
    BRIDGE,
    DRIFTS,
    EXPLICIT,
    LINEAR,
    LOOKUPS,
    Drift,
    Lookup,
)
from sddecore.schemes.steppers import EULER_MARUYAMA, STEPPERS, Stepper


@dataclass(frozen=True)
class Scheme:
    stepper: Stepper
    simple: bool = False
    lookup: Lookup = AUGMENTED
    drift: Drift = EXPLICIT

    @property
    def is_augmented(self) -> bool:
        return self.lookup.is_augmented

    @property
    def tamed(self) -> bool:
        return self.drift.is_changed is not None

    def __str__(self) -> str:
        parts = self.stepper.name, "simple" * self.simple, self.lookup.suffix, self.drift.suffix
        return "-".join(filter(None, parts))


def known_schemes() -> dict[str, Scheme]:
    parts = itertools.product(STEPPERS, (False, True), LOOKUPS, DRIFTS)
    return {
        str(scheme): scheme
        for scheme in itertools.starmap(Scheme, parts)
        if scheme.stepper.has_integrals or not scheme.simple
        if scheme.drift is EXPLICIT or not scheme.stepper.has_exponential
    }


def read_scheme(name: object, key: str = "scheme") -> Scheme:
    """Read `stepper[-simple][-lookup][-drift]`, in any letter case and order of suffixes."""
    text = name.strip().lower() if isinstance(name, str) else ""
    words, schemes = sorted(re.split("[-_ \u2010-\u2013\u2212]", text)), known_schemes()
    for known, scheme in schemes.items():
        if sorted(known.split("-")) == words:
            return scheme
    with_integrals = ", ".join(x.name for x in STEPPERS if x.has_integrals)
    with_drift = ", ".join(x.name for x in STEPPERS if not x.has_exponential)
    raise InputError(
        f"{key} = {shown(name)}: unknown scheme. {suggestion(name, schemes)} A name is "
        f"{_one_of(x.name for x in STEPPERS)}; then -simple ({with_integrals}); "
        f"{_one_of(f'-{x.suffix}' for x in LOOKUPS if x.suffix)}; and "
        f"{_one_of(f'-{x.suffix}' for x in DRIFTS if x.suffix)} ({with_drift})."
    )


def _one_of(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} or {last}"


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
