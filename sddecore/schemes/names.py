"""A scheme is a stepper, an integral rule and a look-up rule. This module reads their names."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass

from sddecore.errors import InputError, shown, suggestion
from sddecore.schemes.steppers import STEPPERS

LOOKUPS = ("augmented", "li", "left", "bridge")


@dataclass(frozen=True)
class Scheme:
    stepper: str
    simple: bool = False
    lookup: str = "augmented"
    tamed: bool = False

    @property
    def is_augmented(self) -> bool:
        return self.lookup == "augmented"

    def __str__(self) -> str:
        lookup = "" if self.is_augmented else f"-{self.lookup}"
        return f"{self.stepper}{'-simple' * self.simple}{lookup}{'-tamed' * self.tamed}"


SCHEMES = {
    str(scheme): scheme
    for scheme in itertools.starmap(
        Scheme, itertools.product(STEPPERS, (False, True), LOOKUPS, (False, True))
    )
    if STEPPERS[scheme.stepper].has_integrals or not scheme.simple
    if not (STEPPERS[scheme.stepper].has_exponential and scheme.tamed)
}


def read_scheme(name: object, key: str) -> Scheme:
    """From `stepper[-simple][-lookup][-tamed]`, in any letter case and order of suffixes."""
    text = name.strip().lower() if isinstance(name, str) else ""
    words = sorted(re.split("[-_ \u2010-\u2013\u2212]", text))
    for known, scheme in SCHEMES.items():
        if sorted(known.split("-")) == words:
            return scheme
    raise InputError(
        f"{key} = {shown(name)}: unknown scheme. {suggestion(name, SCHEMES)} A name is em, "
        "milstein, mem or mm; then -simple (milstein, mm); -li, -left or -bridge; and -tamed "
        "(em, milstein)."
    )
