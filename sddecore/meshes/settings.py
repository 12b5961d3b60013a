"""Checks a `[simulation]` table and fills in its defaults."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from sddecore.arrays import Floats
from sddecore.errors import InputError, shown
from sddecore.expressions.delays import lag_of
from sddecore.expressions.operations import on_constants
from sddecore.expressions.scope import Scope
from sddecore.meshes import mesh
from sddecore.meshes.observing import read_observe, read_record, special_times
from sddecore.meshes.sampling import Times
from sddecore.meshes.windows import MAX_DRAWS
from sddecore.models.equation import Equation
from sddecore.models.reader import ReadModel
from sddecore.reading.checks import as_list, as_table
from sddecore.schemes.formula import formula, may_fail, reads_in
from sddecore.schemes.names import Scheme, as_run, check_support, read_scheme

MAX_SUBSTEPS = 256
MAX_DEFAULT_POINTS = 4_000_000
MAX_STEPS = 100
SIMULATION_KEYS = (
    "schemes",
    "steps",
    "refined_step",
    "reference",
    "observe",
    "record",
    "save_wiener",
)
_SAME_STEP = 1e-12


@dataclass(frozen=True, eq=False)
class Settings:
    schemes: tuple[Scheme, ...]
    steps: tuple[float, ...]
    refined_step: float
    reference: Scheme | None
    observe: Floats
    record: tuple[int, ...]  # components
    save_wiener: bool = False
    wanted_step: float | None = None  # what order 1 needs, where the default refined_step is capped
    spelling: dict[str, Any] = field(default_factory=dict)  # canonical, where it is not a list
    sampled: dict[str, Times] = field(default_factory=dict)  # the outputs' times, by their key
    # Further points of the meshes, by the number of refined steps in their step.
    extra_times: dict[int, Floats] = field(default_factory=dict)
    edge_blocks: bool = True  # if not, edges are summed in the order that older stores had

    @property
    def all_schemes(self) -> tuple[Scheme, ...]:
        return self.schemes + ((self.reference,) if self.reference else ())

    def canonical(self) -> dict[str, Any]:
        return {
            "schemes": [str(scheme) for scheme in self.schemes],
            "steps": list(self.steps),
            "refined_step": self.refined_step,
            "reference": self.reference and str(self.reference),
            "observe": None if "observe" in self.spelling else self.observe.tolist(),
            "save_wiener": self.save_wiener,
        } | self.spelling


def can_fail(equation: Equation, settings: Settings) -> bool:
    return any(may_fail(equation, scheme) for scheme in settings.all_schemes)


def read_settings(source: object, model: ReadModel, prefix: str = "simulation.") -> Settings:
    table = as_table(source, prefix[:-1], SIMULATION_KEYS, required=("schemes", "steps"))
    equation, scope = model.equation, model.scope
    key = {name: prefix + name for name in SIMULATION_KEYS}
    listed = {name: as_list(table[name], key[name]) for name in ("schemes", "steps")}
    for name, values in listed.items():
        if not 1 <= len(values) <= MAX_STEPS:
            raise InputError(f"{key[name]} = {shown(values)}: list from 1 to {MAX_STEPS} {name}.")
    schemes = [read_scheme(x, key["schemes"]) for x in listed["schemes"]]
    reference = read_scheme(table["reference"], key["reference"]) if "reference" in table else None
    is_augmented = any(x.is_augmented for x in (*schemes, reference) if x)
    read_step = functools.partial(_step, scope, equation.end_time, is_augmented)
    steps = [read_step(x, key["steps"]) for x in listed["steps"]]
    repeats = {
        "schemes": len(set(schemes)) < len(schemes),
        "steps": any(b / a - 1 < _SAME_STEP for a, b in itertools.pairwise(sorted(steps))),
    }
    for name in filter(repeats.get, repeats):
        raise InputError(f"{key[name]} = {shown(table[name])}: two are the same. List each once.")

    examples = _examples(equation)
    for name, group in (("schemes", schemes), ("reference", [reference] if reference else [])):
        for scheme, example in itertools.product(group, examples):
            check_support(example, scheme, key[name])
    examples = [as_run(x, filter(None, [*schemes, reference])) for x in examples]

    observe = table.get("observe", equation.end_time)
    times, schedule = read_observe(observe, key["observe"], scope, equation.end_time, max(steps))
    record = read_record(table.get("record", equation.names), key["record"], equation.names)
    spelling: dict[str, Any] = {"observe": schedule} if schedule else {}
    if len(record) < equation.dimension:
        spelling["record"] = list(record)

    wanted_step = None
    if "refined_step" in table:
        refined_step = read_step(table["refined_step"], key["refined_step"])
        for step in steps:
            if not _divides(refined_step, step):
                raise InputError(
                    f"{key['refined_step']} = {shown(table['refined_step'])}: this does not divide "
                    f"the step {step:g}. Make every step a whole multiple of it, or leave it out."
                )
    else:
        refined_step = _common_divisor(steps, key["steps"])
        if reference or any(formula(example, x).integrals for x in schemes for example in examples):
            points = max(_path_points(x, refined_step, times, is_augmented) for x in examples)
            refined_step, wanted_step = _refined(
                refined_step, min(steps), equation.end_time, points
            )

    save_wiener = table.get("save_wiener", False)
    if not isinstance(save_wiener, bool):
        raise InputError(f"{key['save_wiener']} = {shown(save_wiener)}: write true or false.")
    return Settings(
        tuple(schemes),
        tuple(steps),
        refined_step,
        reference,
        times,
        record,
        save_wiener,
        wanted_step,
        spelling,
    )


def _examples(equation: Equation) -> list[Equation]:
    """Return the equation with its delays fixed at a few points, which stand for a sweep."""
    if not equation.delay_parameters:
        return [equation]
    points = equation.points
    return [equation.with_fixed_delays(points[i]) for i in {0, len(points) // 2, len(points) - 1}]


def _step(scope: Scope, end_time: float, is_augmented: bool, value: object, key: str) -> float:
    step = scope.positive(value, key)
    if end_time / step >= (most := mesh.MAX_POINTS if is_augmented else MAX_DRAWS):
        longer = " Schemes with -li, -left or -bridge can take far more." * is_augmented
        raise mesh.MeshTooLarge(
            f"{key} = {shown(value)}: up to end_time = {end_time:g}, this gives more than "
            f"{most:,} mesh points. Use a longer step.{longer}"
        )
    if step / end_time > mesh.MAX_POINTS:
        raise InputError(
            f"{key} = {shown(value)}: this is far longer than end_time = {end_time:g}. "
            "Use a shorter step."
        )
    return step


def _divides(small: float, large: float) -> bool:
    ratio = large / small
    return math.isfinite(ratio) and ratio > 0.5 and abs(ratio / round(ratio) - 1) < _SAME_STEP


def _common_divisor(steps: Sequence[float], key: str) -> float:
    finest = min(steps)
    ratios = [Fraction(step) / Fraction(finest) for step in steps]
    parts = math.lcm(*(ratio.limit_denominator(1000).denominator for ratio in ratios))
    if parts > 1000 or not all(_divides(finest / parts, step) for step in steps):
        raise InputError(
            f"{key} = {shown(list(steps))}: all steps share one Wiener path, so they need a "
            "common divisor. Use steps such as 2^-2 and 2^-3, or give refined_step."
        )
    return finest / parts


def _path_points(equation: Equation, step: float, observe: Floats, is_augmented: bool) -> float:
    """Estimate the points of a Wiener path at this step. Halving it at most doubles them."""
    if is_augmented:
        special = special_times(equation, observe)
        return len(mesh.augmented(equation.delays, equation.end_time, step, special))
    lags = set(map(lag_of, reads_in(equation.diffusion_entries)))
    return equation.end_time / step * len(lags | {0.0})


def _refined(
    divisor: float, finest: float, end_time: float, points: float
) -> tuple[float, float | None]:
    """Return the divisor halved towards h^2/T, as order 1 needs, and that goal if capped."""
    wanted = round(on_constants("log2", end_time / finest * divisor / finest))
    allowed = min(
        round(on_constants("log2", MAX_SUBSTEPS * divisor / finest)),
        math.floor(on_constants("log2", MAX_DEFAULT_POINTS / points)),
    )
    halvings = max(0, min(wanted, allowed))
    return divisor / 2**halvings, divisor / 2**wanted if wanted > halvings else None
