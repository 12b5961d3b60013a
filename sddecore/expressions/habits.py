"""What people write that is not in the language, and what to write instead."""

import re

from sddecore.errors import InputError, shown, suggestion
from sddecore.expressions.names import spelt_out

COMPLEX = (
    "Complex equations are not supported. Write z = x + iy as two real states x and y, with the "
    "real and imaginary parts of the equation."
)
NEUTRAL = (
    "Neutral equations, which hold a delayed derivative, are not supported. For x' = c*x'(t - 1) + "
    "f with |c| < 1, simulate y = x - c*x(t - 1), whose drift is f, and write x as y + c*y(t - 1) "
    "+ c^2*y(t - 2) and so on. In an equation of second order, make x' a state of its own."
)
_HABITS = {
    r"dt|d[WB]_?\d*": "Give the coefficient alone, without dt or dW.",
    r"(?i)heaviside|step|indicator": "A comparison is 1 or 0, so write (x > 0).",
    r"(?i)if|ifelse|piecewise": "Write where(condition, if_true, if_false).",
    r"normal|uniform|lognormal|randn?": "Name a random variable under [model.random].",
    r"[ij]|conj|imag|real": COMPLEX,
    r"mean|sum": "mean(f) and sum(f) go over the nodes of a network. Over time, use path_mean.",
    r"node": "It is the node's number in a network, which needs model.nodes.",
    r"length": "It is an edge's length in the delay and the term of a [model.coupling.NAME].",
    r"source\..*": "A coupling's term may read the source's states, parameters, random variables "
    "and node, as in source.x.",
    r"diff|Derivative": NEUTRAL,
}


def unknown(kind: str, name: str, known: list[str]) -> InputError:
    habits = (advice for pattern, advice in _HABITS.items() if re.fullmatch(pattern, name))
    is_in_another_case = name.lower() in map(str.lower, known)
    advice = (not is_in_another_case and next(habits, None)) or suggestion(spelt_out(name), known)
    return InputError(f"unknown {kind} {shown(name)}. {advice}")
