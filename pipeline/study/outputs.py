"""What a study asks of `[outputs]`, beyond what their reader does."""

from collections.abc import Sequence

from pipeline.study.keys import clash, is_fit_for_a_group
from sddecore.engine import OUTPUTS, Output
from sddecore.errors import InputError, shown
from sddecore.frontend import Equation

# A group cannot have the name of a coordinate of a group above it.
_DIMENSIONS = frozenset(
    """
    trial scheme step time node component option random_variable event cause mesh_time noise part
    sample_size point
    """.split()  # noqa: SIM905
)


def refuse_under_a_tolerance(outputs: object) -> None:
    if outputs:
        first = f".{next(iter(outputs))}" if isinstance(outputs, dict) else ""
        raise InputError(
            f"{OUTPUTS}{shown(first)[1:-1]}: a run to a tolerance estimates payoffs, from trials "
            "at many steps, and has no outputs. Remove [outputs], or give trials and "
            "simulation.steps in place of the tolerance."
        )


def check_output_names(outputs: Sequence[Output], equation: Equation) -> None:
    folders, swept = dict[str, str](), {name.casefold(): name for name in equation.swept}
    for output in outputs:
        name = output.label
        if (other := folders.setdefault(name.casefold(), name)) != name:
            raise clash(OUTPUTS, other, name)
        if not is_fit_for_a_group(name):
            raise InputError(
                f"{OUTPUTS}: {shown(name)} cannot name a folder of the store. Use a short name "
                "with no slash or leading dot, other than summary and timing."
            )
        if name in _DIMENSIONS or name in equation.swept:
            raise InputError(f"{output.key}: the store has a coordinate {name}. Rename the output.")
        own = {OUTPUTS, "output_time", "mean", "stderr", *output.variables(), *output.labels()}
        for taken in sorted(own & swept.keys()):
            raise InputError(
                f"{output.key}: its groups in the store have their own use for the name {taken}, "
                f"which the parameter {swept[taken]} would have there too. Rename the parameter."
            )
