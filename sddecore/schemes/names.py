"""A scheme is a stepper with its rules for integrals, look-ups and the drift."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass

from sddecore.errors import InputError, shown, suggestion
from sddecore.schemes.rules import AUGMENTED, DRIFTS, EXPLICIT, LOOKUPS, Drift, Lookup
from sddecore.schemes.steppers import STEPPERS, Stepper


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
