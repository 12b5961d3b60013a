"""The rows of the timing table, and one shard's seconds in them."""

import numpy as np

from pipeline.study.checking import Case
from sddecore.arrays import Floats
from sddecore.engine import Seconds

EXPONENTIAL = "exponential_"
INTEGRALS = {"time": "integrals_I0j", "cross": "integrals_Iij", "delayed": "integrals_delayed"}
_OTHERS = (
    "reference",
    "coarse_reference",
    "wiener_paths",
    "payoffs_and_output",
    "writing",
    "total",
)


def parts(case: Case) -> list[str]:
    """Return the rows beside the schemes. All but the exponentials are shared by the steps."""
    magnus = [x for x in case.settings.schemes if x.stepper.has_exponential]
    return [*INTEGRALS.values(), *(f"{EXPONENTIAL}{scheme}" for scheme in magnus), *_OTHERS]


def tasks(case: Case) -> list[str]:
    return [*map(str, case.settings.schemes), *parts(case)]


def seconds_by_task(case: Case, seconds: Seconds, total: float) -> Floats:
    """Return seconds as (task, step). Work that the steps share is spread evenly over them."""
    schemes, steps = case.settings.schemes, len(case.settings.steps)
    stepping, exponential = np.array(seconds.stepping), np.array(seconds.exponential)
    references = [*(stepping + exponential)[len(schemes) * steps :], 0.0, 0.0][:2]
    others = [*references, seconds.paths, seconds.output, 0.0, total]
    shared = dict(zip(_OTHERS, others, strict=True))
    shared |= {part: seconds.sums.get(family, 0.0) for family, part in INTEGRALS.items()}
    rows = {part: np.full(steps, value / steps) for part, value in shared.items()}
    for i, scheme in enumerate(schemes):
        runs = slice(i * steps, (i + 1) * steps)
        rows |= {str(scheme): stepping[runs], f"{EXPONENTIAL}{scheme}": exponential[runs]}
    return np.array([rows[task] for task in tasks(case)])


def no_seconds(case: Case) -> Floats:
    return np.zeros((len(tasks(case)), len(case.settings.steps)))


def with_writing(case: Case, seconds: Floats, writing: float) -> Floats:
    rows = np.isin(tasks(case), ["writing", "total"])
    return np.asarray(seconds + rows[:, None] * writing / len(case.settings.steps))
