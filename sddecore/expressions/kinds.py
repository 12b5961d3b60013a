"""Sorts leaves into kinds, by which each key says what it may depend on."""

from collections.abc import Collection, Sequence
from typing import Literal, assert_never

from sddecore.errors import InputError
from sddecore.expressions import leaves
from sddecore.expressions.graph import Expr

Kind = Literal[
    "time", "state", "random", "swept", "input", "size", "node", "coupling", "edge", "path", "sum"
]
WORDS: dict[Kind, str] = {
    "time": "t",
    "state": "a state",
    "random": "a random variable",
    "swept": "a swept parameter",
    "input": "an input",
    "size": "an event's random size",
    "node": "the node",
    "coupling": "a coupling",
    "edge": "an edge",
    "path": "a path statistic",
    "sum": "a sum over the nodes",
}
STEADY: tuple[Kind, ...] = ("random", "swept", "node")  # the same throughout a trial
CHANGING: tuple[Kind, ...] = ("time", "state", *STEADY, "input", "coupling")


def kinds_in(expr: Expr, args: list[frozenset[Kind]]) -> frozenset[Kind]:
    """Return a node's kinds, for a Fold. What a leaf holds was checked when the leaf was made."""
    if args:
        return args[0] if args[0] >= args[-1] else args[0] | args[-1]
    return frozenset([_kind(expr)] if isinstance(expr, leaves.NamedLeaf) else [])


class MustBeConstant(InputError):
    """A swept parameter stands where only a constant may."""

    name = ""  # the parameter's


def misplaced(what: str, kind: Kind, may_use: Collection[Kind], swept: Sequence[str]) -> InputError:
    if kind == "swept":
        error = MustBeConstant(
            f"{what} cannot depend on the swept parameter {swept[0]}, because all trials and "
            f"points share it. Use a constant, or vary {swept[0]} with [cases]."
        )
        error.name = swept[0]
        return error
    usual = (WORDS[x] for x in may_use if x in ("time", "state", "random", "path"))
    advice = f"Use only: {', '.join(['numbers', 'parameters', *usual])}."
    if kind == "state" and "time" in may_use:
        advice += ' Give the values themselves, as in "1 + t", and delays in f and g.'
    elif kind == "path":
        advice += " Path statistics belong in payoffs, as count and first do, and cannot be nested."
    elif kind == "sum":
        advice += " Sums over the nodes belong in payoffs. In the equations, use a coupling."
    elif kind == "node" and "time" in may_use:
        advice += " Only the edges of a coupling may each have their own delay."
    return InputError(f"{what} cannot depend on {WORDS[kind]}. {advice}")


def _kind(leaf: leaves.NamedLeaf) -> Kind:
    match leaf:
        case leaves.Time() | leaves.Measured():
            return "time"
        case leaves.State() | leaves.StateAt() | leaves.Tangent():
            return "state"
        case leaves.Random():
            return "random"
        case leaves.Parameter():
            return "swept"
        case leaves.Input():
            return "input"
        case leaves.Size():
            return "size"
        case leaves.Node() | leaves.NodeValue():
            return "node"
        case leaves.Coupled():
            return "coupling"
        case leaves.Source() | leaves.EdgeLength():
            return "edge"
        case leaves.PathStatistic() | leaves.EventCount() | leaves.EventFirst() | leaves.Lyapunov():
            return "path"
        case leaves.Shifted():
            return "path"
        case leaves.NodeSum():
            return "sum"
    assert_never(leaf)
