"""Gives the names in a syntax tree their meaning, and checks what may stand where."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from sddecore.errors import InputError, blame, shown, suggestion
from sddecore.expressions.delays import MAX_DELAYS, look_back, too_many_delays
from sddecore.expressions.functions import (
    FUNCTIONS,
    PATH_STATISTICS,
    at_date,
    call,
    gauss_legendre,
    path_statistic,
    spans_time,
)
from sddecore.expressions.graph import ZERO, Expr, Fold, Number, apply, number, substituted, walk
from sddecore.expressions.horizon import FORESEEN, Horizon
from sddecore.expressions.kinds import CHANGING, STEADY, WORDS, Kind, kinds_in, misplaced
from sddecore.expressions.leaves import (
    TIME,
    Coupled,
    EventCount,
    EventFirst,
    Input,
    Node,
    NodeSum,
    NodeValue,
    Random,
    Source,
    State,
    StateAt,
    is_delayed,
)
from sddecore.expressions.parser import Call, Integral, Name, spelt_out, unknown
from sddecore.expressions.printer import to_text
from sddecore.expressions.syntax import syntax_tree

MAX_QUADRATURE_NODES = 256
MAX_TERMS = 250_000
MAX_DEPTH = 60  # of definitions and integrals inside each other

_CONSTANTS = {"pi": number(math.pi), "e": number(math.e)}
_OF_EVENTS = {"count": EventCount, "first": EventFirst}


class Definition(Expr):
    """A definition is an entry of `[model.define]`. Each use resolves its text in place."""

    name: str
    written: str | float
    is_of_source: bool = False


def of_source(value: Expr) -> Expr:
    """Return what a name means at an edge's source."""
    if isinstance(value, Definition):
        return Definition(value.name, value.written, True)
    own = State | Node | NodeValue | Random
    return substituted(lambda x: Source(x) if isinstance(x, own) else x)(value)


class Scope:
    """A scope holds a model's names, and the delays and terms that its expressions have used."""

    def __init__(self, states: Sequence[str] = ()) -> None:
        self._names: dict[str, Expr] = {"t": TIME}  # by their spelt-out form
        self._delays: list[float] = []
        self._leaf_kinds = Fold(kinds_in)
        self._look_backs: set[Expr] = set()  # the times that have been checked
        self._expansions: dict[tuple[Definition, Expr], Expr] = {}  # by the time of reading
        self._depth = 0
        self.horizon = Horizon()
        self.nodes = 0  # unless the model is a network
        self.events: list[str] = []  # spelt out
        # These functions take their arguments as they are written, with the bound variables.
        self.forms: Mapping[str, Callable[[Call, Mapping[str, Expr]], Expr]] = {}
        self.reads_dates = False  # as a payoff does: x(0.5) is then no look-back
        self.used: set[str] = set()
        self.terms = 0
        for component, name in enumerate(states):
            self.define(name, State(component))

    def branch(self) -> Scope:
        """Return a scope with these names, whose use leaves this one as it is."""
        other = copy.copy(self)
        other._delays, other._leaf_kinds = list(self._delays), Fold(kinds_in)
        other._look_backs, other._expansions = set(self._look_backs), {}
        other.used, other.terms = set(), 0
        return other

    def including(self, names: Mapping[str, Expr]) -> Scope:
        """Return a scope with further names. It shares its delays with this one."""
        other = copy.copy(self)
        other._names = self._names | {spelt_out(name): value for name, value in names.items()}
        other._expansions = {}
        return other

    def check_definitions(self) -> None:
        """Resolve the definitions that nothing has used, so that their mistakes show too."""
        other = self.branch()
        other.reads_dates = True
        # Only a use tells at which times an input is read.
        spans = [x._replace(first=-math.inf, last=math.inf) for x in self.horizon.inputs]
        other.horizon = replace(self.horizon, inputs=spans, _covered=set())
        for name, value in self._names.items():
            if isinstance(value, Definition) and name not in self.used:
                other._expand(value, TIME)

    def define(self, name: str, value: Expr) -> None:
        self._names[spelt_out(name)] = value

    @property
    def known(self) -> Mapping[str, Expr]:
        return self._names

    def __contains__(self, name: str) -> bool:
        return spelt_out(name) in self._names

    def expression(self, value: object, key: str, may_use: Collection[Kind] = ()) -> Expr:
        """Resolve a number or text whose leaves, beside numbers, are of the kinds `may_use`."""
        with blame(key, value):
            return self.resolve(syntax_tree(value), may_use)

    def constant(self, value: object, key: str) -> float:
        if type(value) is float and math.isfinite(value):  # quick, for long lists of times
            return value + 0.0
        result = self.expression(value, key)
        assert isinstance(result, Number)
        return result.value

    def positive(self, value: object, key: str) -> float:
        result = self.constant(value, key)
        if result <= 0:
            raise InputError(f"{key} = {shown(value)}: this is not positive. Use a value above 0.")
        return result

    def resolve(self, tree: Expr, may_use: Collection[Kind] = ()) -> Expr:
        if isinstance(tree, Number):
            return tree
        result = self._resolve(tree, {})
        self._require_leaves(result, may_use)
        self.require_finite(result)
        return result

    def require_finite(self, root: Expr) -> None:
        self.horizon.require_finite(root, self._leaf_kinds)

    def spend(self, terms: int) -> None:
        self.terms += terms
        self._expect(0)

    def _expect(self, terms: int) -> None:
        if self.terms + terms > MAX_TERMS:
            raise InputError(
                f"the expressions have over {MAX_TERMS:,} terms in all. "
                "Use a smaller or sparser model, or fewer nodes in its integrals."
            )

    def _resolve(self, tree: Expr, bound: Mapping[str, Expr]) -> Expr:
        """Resolve a tree.

        `bound` holds the variables of integrals, and t in a delayed definition.
        """
        now = bound.get("t", TIME)

        def visit(expr: Expr, args: list[Expr]) -> Expr:
            if isinstance(expr, Number):
                return expr
            self.spend(max(len(args) - 1, 1))
            if isinstance(expr, Name):
                return bound.get(spelt_out(expr.name)) or self._look_up(expr.name, now)
            if isinstance(expr, Integral):
                result = self._quadrature(expr.arguments, bound)
            elif isinstance(expr, Call):
                result = self._call(expr.name, args)
            else:
                result = apply(expr.op, *args)
            if expr.op == "/" and args[1] is ZERO:
                raise InputError(f"{shown(to_text(expr))} divides by zero. Change the divisor.")
            if isinstance(result, Number) and not math.isfinite(result.value):
                raise InputError(f"{shown(to_text(expr))} is not a finite real number. Change it.")
            return result

        if self._depth >= MAX_DEPTH:
            raise InputError(f"definitions nest more than {MAX_DEPTH} deep. Write some out.")
        self._depth += 1
        try:
            known = dict(self._of_events(tree))
            known.update((x, self.forms[x.name](x, bound)) for x in self._outermost_forms(tree))
            return Fold(visit, known)(tree)
        finally:
            self._depth -= 1

    def _outermost_forms(self, tree: Expr) -> list[Call]:
        """Return the calls of `forms`. A state of the same name takes one argument, and wins."""
        calls = [x for x in walk([tree]) if isinstance(x, Call)] if self.forms else []
        forms = [x for x in calls if x.name in self.forms]
        timed = State | Input | Definition
        forms = [x for x in forms if x.args[1:] or not isinstance(self._names.get(x.name), timed)]
        reached = {tree, *(arg for x in walk([tree], skip=forms) for arg in x.args)}
        return [x for x in forms if x in reached]

    def _expand(self, definition: Definition, time: Expr) -> Expr:
        """Return the definition at a time. All that changes in it is read at that time."""
        name, written = definition.name, definition.written
        self.used.add(spelt_out(name))
        if (definition, time) not in self._expansions:
            try:
                result = self._resolve(syntax_tree(written), {"t": time})
            except InputError as error:
                if str(error).startswith("model.define."):  # the innermost is at fault
                    raise
                with blame(f"model.define.{name}", written):
                    raise
            if time is not TIME and any(map(spans_time, walk([result], inside=True))):
                raise InputError(f"{name} holds a path statistic, so write it without a time.")
            if definition.is_of_source:
                self._require_sendable(name, result)
                result = of_source(result)
            self._expansions[definition, time] = result
        return self._expansions[definition, time]

    def _changes(self, definition: Definition) -> bool:
        """Return whether it names anything that changes with t.

        This goes by the text, because k*x is still a function of time where k is 0.
        """
        pending, seen = [syntax_tree(definition.written)], set[Expr]()
        while pending:
            for expr in list(walk([pending.pop()], skip=seen)):
                seen.add(expr)
                pending += expr.arguments if isinstance(expr, Integral) else ()
                value = self._names.get(spelt_out(expr.name)) if isinstance(expr, Name) else None
                value = value.inner if isinstance(value, Source) else value
                if value is TIME or isinstance(value, State | Input | Coupled):
                    return True
                pending += [syntax_tree(value.written)] if isinstance(value, Definition) else []
        return False

    def _require_sendable(self, name: str, root: Expr) -> None:
        others = [WORDS[x] for x in sorted(self._leaf_kinds(root) - {"state", *STEADY})]
        if any(map(is_delayed, walk([root]))):
            others.append("a delayed state")
        if others:
            raise InputError(
                f"{name} depends on {others[0]}, so it cannot be read as source.{name}. An edge "
                "carries only the source's states, parameters, random variables and node."
            )

    def _of_events(self, tree: Expr) -> Iterator[tuple[Expr, Expr]]:
        """Yield the calls of count and first.

        Events have names apart, so one may share a state's.
        """
        for expr in walk([tree]):
            if isinstance(expr, Call) and expr.name in _OF_EVENTS:
                name = spelt_out(to_text(expr.args[0])) if len(expr.args) == 1 else ""
                if name in self.events:
                    yield expr, _OF_EVENTS[expr.name](self.events.index(name))
                elif expr.name not in self._names:
                    raise InputError(
                        f"{expr.name} takes the name of an event of [model.events]. "
                        f"{suggestion(name, self.events)}"
                    )

    def _look_up(self, name: str, now: Expr) -> Expr:
        spelling = spelt_out(name)
        if found := self._names.get(spelling) or _CONSTANTS.get(spelling):
            self.used.add(spelling)
            if isinstance(found, Definition) and not found.is_of_source:
                return self._expand(found, now)
            if now is not TIME and isinstance(found, State | Input | Source | Definition):
                return self._call(name, [now])
            if now is not TIME and isinstance(found, Coupled):
                raise InputError(
                    f"the coupling {name} cannot be read at another time. Give it a delay, or add "
                    "a second coupling with a longer one."
                )
            if isinstance(found, Definition):
                return self._expand(found, TIME)
            return self.horizon.covered(found) if isinstance(found, Input) else found
        if name in FUNCTIONS:
            raise InputError(f"{name} is a function. Give it an argument, as in {name}(1).")
        raise unknown("name", name, [*self._names, *_CONSTANTS])

    def _call(self, name: str, args: list[Expr]) -> Expr:
        value = self._names.get(spelt_out(name))
        if isinstance(value, Source) or (isinstance(value, Definition) and value.is_of_source):
            raise InputError(
                f"{name} is already read one delay ago. Write it without a time, and put the whole "
                "delay in the coupling's delay."
            )
        if isinstance(value, State | Input | Definition):
            if len(args) > 1:
                raise InputError(
                    f"{name}(...) takes one time. Write {name}(t - 0.5), and decimals with a point."
                )
            if isinstance(value, Definition) and not self._changes(value):
                raise InputError(
                    f"{name} holds nothing that changes with t, so it takes no time. For a "
                    f"product, write {name}*(...)."
                )
            is_date = self.reads_dates and "time" not in self._leaf_kinds(args[0])
            if is_date and not isinstance(value, Input):
                self._require_leaves(args[0], (), f"the date of {name}")
                assert isinstance(args[0], Number)
                return at_date(self._look_up(name, TIME), args[0].value, self.horizon.end_time)
            if isinstance(value, State):
                return self._look_back(name, value.component, args[0])
            if isinstance(value, Definition):
                if "time" not in self._leaf_kinds(args[0]) and "state" in self._leaf_kinds(args[0]):
                    raise InputError(
                        f"{name} takes a time, as in {name}(t - 1), and is no function of a state. "
                        f"For a product, write {name}*(...)."
                    )
                return self._expand(value, args[0])
            self.used.add(spelt_out(name))
            self._require_leaves(args[0], FORESEEN, f"the time of the input {name}")
            return self.horizon.covered(Input(value.index, args[0]))
        if name in ("mean", "sum") and self.nodes:
            if len(args) > 1:
                raise InputError(f"{name} goes over the nodes, and takes one argument: {name}(x).")
            self.require_finite(args[0])
            return NodeSum(args[0]) / (self.nodes if name == "mean" else 1)
        if name in PATH_STATISTICS:
            self._require_leaves(args[0], (*CHANGING, "sum", "path"))
            self.require_finite(args[0])
            for limit in args[1:]:
                self._require_leaves(limit, (), f"the window of {name}")
            return path_statistic(name, args, self.horizon.end_time)
        if name in FUNCTIONS:
            return call(name, args)
        if value is not None or spelt_out(name) in _CONSTANTS:
            raise InputError(
                f"{name}(...) is neither a function nor a state at one time, such as x(t - 1). "
                f"For a product, write {name}*(...)."
            )
        timed = [x for x, value in self._names.items() if isinstance(value, State | Definition)]
        raise unknown("function", name, [*timed, *FUNCTIONS])

    def _look_back(self, name: str, component: int, time: Expr) -> Expr:
        may_use: list[Kind] = ["time", "state", "random", "swept", "input"]
        self._require_leaves(time, may_use, f"the delay of {name}")
        leaf = look_back(name, component, time, self._delays)
        if isinstance(leaf, StateAt) and leaf.time not in self._look_backs:
            if len(self._look_backs) + len(self._delays) >= MAX_DELAYS:
                raise too_many_delays()
            self.require_finite(time)
            self.horizon.check_look_back(name, leaf.time, self._leaf_kinds(leaf.time))
            self._look_backs.add(leaf.time)
        return leaf

    def _quadrature(self, arguments: tuple[Expr, ...], bound: Mapping[str, Expr]) -> Expr:
        usage = "Write integral(f, s, from, to, nodes), as in integral(x(t + s), s, -1, 0, 8)."
        if len(arguments) != 5 or not isinstance(arguments[1], Name):
            raise InputError(f"integral takes five arguments, the second a name. {usage}")
        body, variable = arguments[0], spelt_out(arguments[1].name)
        if variable == "t" or variable in bound or isinstance(self._names.get(variable), State):
            raise InputError(f"the integral's variable {variable} is in use. Choose another name.")
        start, stop, count = (self._resolve(limit, bound) for limit in arguments[2:])
        if not self._leaf_kinds(start) | self._leaf_kinds(stop) <= {"swept"}:
            raise InputError(f"an integral's limits must be constants. {usage}")
        self._require_leaves(count, (), "an integral's number of nodes")
        assert isinstance(count, Number)
        if not (count.value.is_integer() and 1 <= count.value <= MAX_QUADRATURE_NODES):
            raise InputError(f"an integral takes from 1 to {MAX_QUADRATURE_NODES} nodes. {usage}")
        middle, half_width = start / 2 + stop / 2, stop / 2 - start / 2
        result, rule, before = ZERO, gauss_legendre(int(count.value)), self.terms
        for done, (point, weight) in enumerate(rule, 1):
            term = self._resolve(body, {**bound, variable: middle + half_width * point})
            result += half_width * weight * term
            self.terms += 2
            self._expect((self.terms - before) // done * (len(rule) - done))  # to refuse early
        return result

    def _require_leaves(self, root: Expr, may_use: Collection[Kind], what: str = "this") -> None:
        if forbidden := sorted(self._leaf_kinds(root).difference(may_use)):
            axes = self.horizon.grid.within([root]).axes
            swept = [name for axis in axes for name in axis.parameters]
            raise misplaced(what, forbidden[0], may_use, swept)
