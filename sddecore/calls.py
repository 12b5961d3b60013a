"""A model as a function of its parameters: what calls with other values have in common."""

from __future__ import annotations

import pickle
import threading
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError, shown
from sddecore.expressions.delays import swept_delay
from sddecore.expressions.graph import Expr
from sddecore.expressions.kinds import MustBeConstant
from sddecore.expressions.leaves import Parameter
from sddecore.meshes.discretisation import Discretisation
from sddecore.meshes.grouping import mesh_columns
from sddecore.meshes.settings import read_settings
from sddecore.models.data import is_for_each_node, is_for_each_trial, read_data
from sddecore.models.derivatives.reading import with_results
from sddecore.models.equation import Equation
from sddecore.models.integrals import has_swept_kernel, quadrature_cautions
from sddecore.models.naming import matched
from sddecore.models.payoffs import naming_cautions, read_payoffs
from sddecore.models.reader import ReadModel, read_model
from sddecore.reading.checks import as_table, plain
from sddecore.reading.data_files import blaming, finite_numbers
from sddecore.reading.parameter_tables import check_lengths, one_for_each
from sddecore.records.outputs import output_expressions, read_outputs
from sddecore.runtime.program import Program, lanes_for
from sddecore.runtime.sharing import SharedCode
from sddecore.runtime.simulator import Simulator
from sddecore.schemes.names import check_support, read_scheme

_MOST_KEPT, _KEPT_BYTES = 16, 2**25  # functions, and the buffers and tables of each
_ROOM = 1.5  # by which a delay may grow before the ring is too short
_SHORT_RUN = 2**14  # values in a trial; below this, idle lanes cost less than other code would
_functions: OrderedDict[object, Function | str] = OrderedDict()
_functions_lock = threading.Lock()


class Request(NamedTuple):
    """The arguments of `solve` that decide its code and its plan, in plain types."""

    scheme: Any
    step: Any
    refined_step: Any
    observe: Any
    payoffs: Any
    outputs: Any


@dataclass
class Values:
    """The argument `parameters`, under the model's own names."""

    numbers: dict[str, Floats]  # each of one entry
    arrays: dict[str, Floats]
    written: dict[str, Any]  # those that take their place in the model's text

    @classmethod
    def read(cls, given: Any, model: ReadModel) -> Values:
        """Return the checked values. Those that the model has for each trial count as given."""
        own, values = model.table.get("parameters", {}), cls({}, {}, {})
        if hasattr(given, "iloc"):  # a DataFrame, or a row of one
            given = dict(given.items())
        if given is not None and not isinstance(given, Mapping):
            as_table(given, "parameters")
        names = plain(dict.fromkeys(given or (), 0), "parameters")  # they may be sympy's symbols
        table = dict(zip(as_table(names, "parameters"), (given or {}).values(), strict=True))
        table = matched(table, "parameters", own, "a parameter of the model")
        for name in own:
            if name not in table and is_for_each_trial(own[name]):
                values.arrays[name] = own[name]["trials"]
            elif name in table:
                values._add(name, table[name], model)
        check_lengths({f"parameters.{name}": x for name, x in values.arrays.items()}, "trial")
        return values

    def _add(self, name: str, value: Any, model: ReadModel) -> None:
        key, own = f"parameters.{name}", model.table["parameters"]
        if not isinstance(value, float | np.ndarray | list | tuple) and not hasattr(value, "ndim"):
            value = plain(value, f"model.{key}")
        if isinstance(value, dict):
            value = read_data(model.table | {"parameters": own | {name: value}}, Path()).table
            value = value["parameters"][name]
            value = value["trials"] if is_for_each_trial(value) else value
        if isinstance(value, str | dict):
            self.written[name] = value
            return
        with blaming(key):
            if isinstance(value, bool | np.bool_):
                raise InputError(f"{shown(value)} is not a number. Give a plain number.")
            if not (numbers := finite_numbers(value)).ndim:
                self.numbers[name] = numbers.reshape(1) + 0.0
            elif is_for_each_node(own[name]):
                raise InputError(
                    'the model has a value of it for each node. Write {"nodes": values} for '
                    'others, or {"trials": values} for one in each trial.'
                )
            else:
                self.arrays[name] = one_for_each(numbers, "trial") + 0.0

    @property
    def rows(self) -> int | None:
        """Return the length of the arrays, if there are any."""
        return next(map(len, self.arrays.values()), None)

    def model(self, model: ReadModel) -> ReadModel:
        """Return the model with these values, after every check that its reader makes."""
        if not (self.numbers or self.arrays or self.written):
            return model
        arrays = {name: {"trials": values} for name, values in self.arrays.items()}
        own = model.table["parameters"] | self.written | arrays | dict.fromkeys(self.numbers, 0)
        return read_model(model.table | {"parameters": own}, Path(), points=self.numbers)


def function_of(model: ReadModel, values: Values, request: Request) -> tuple[Function, Equation]:
    """Return the function that serves a call, and its equation with the call's values."""
    while True:  # each turn has one number fewer
        try:
            key: object = model.equation, *values.numbers, "", *values.arrays
            key = key, pickle.dumps((request, values.written))
        except (pickle.PicklingError, TypeError, AttributeError):  # its reader will refuse it
            key = object()
        if (found := _functions.get(key)) is None:
            try:
                found = Function(values.model(model), request)
            except MustBeConstant as error:
                known = matched({error.name: 0}, "", model.table["parameters"], "")
                if (found := next(iter(known))) in values.arrays:
                    place = str(error).partition(" cannot depend")[0].removesuffix(": this")
                    raise InputError(
                        f"parameters.{found}: {place} must be the same in all trials, so {found} "
                        "cannot be an array. Call solve once for each value."
                    ) from None
                if found not in values.numbers:
                    raise
        with _functions_lock:
            _functions[key] = found
            _functions.move_to_end(key)
            if len(_functions) > _MOST_KEPT:
                _functions.popitem(last=False)
        if isinstance(found, Function):
            return found, found.equation_at(values, model)
        values.written[found] = float(values.numbers.pop(found)[0])  # as end_time needs it


class Function:
    """A model whose named parameters are data, with one scheme. Threads may share it."""

    def __init__(self, model: ReadModel, request: Request) -> None:
        self.payoffs = read_payoffs(request.payoffs, model)
        sampled = output_expressions(request.outputs, model)
        results = [*self.payoffs.values(), *sampled.values()]
        model = with_results(model, results)
        self.model, self.scheme = model, read_scheme(request.scheme)
        equation = model.equation
        self._table = {
            "schemes": [str(self.scheme)],
            "steps": [model.scope.positive(request.step, "step")],
            "refined_step": request.refined_step,
            "observe": request.observe,
        }
        if not equation.delay_parameters:
            check_support(equation, self.scheme, "scheme")
        else:
            check_support(equation.with_fixed_delays(equation.points[0]), self.scheme, "scheme")
        settings = read_settings(self._table, model, prefix="")
        self.outputs, self._settings = read_outputs(request.outputs, sampled, model, settings)
        idle = sorted(equation.swept.keys() - model.swept_in(results))
        unused = [*model.forgotten(results), *(f"parameters.{name}" for name in idle)]
        self._cautions = [f"{x} has no effect, since no expression uses it." for x in unused]
        self._has_swept_kernel = has_swept_kernel(model, [request.payoffs, request.outputs])
        if not self._has_swept_kernel:
            self._cautions += quadrature_cautions(model, [request.payoffs, request.outputs])
        self._cautions += naming_cautions(request.payoffs, model)
        self.mesh_columns = mesh_columns(equation, [self.scheme])
        self.observes_mesh = request.observe is None and not (self.payoffs or self.outputs)
        self.meshes_differ = (
            self.scheme.is_augmented
            or equation.moves_switches
            or any(map(equation.is_foreseen, equation.events))
        )
        self._request, self._code = request, SharedCode()
        self._idle: list[tuple[object, Simulator]] = []

    def cautions(self, equation: Equation) -> list[str]:
        """Return the cautions that need no mesh, for the equation with a call's values."""
        if not self._has_swept_kernel:
            return self._cautions
        results = [self._request.payoffs, self._request.outputs]
        return self._cautions + quadrature_cautions(replace(self.model, equation=equation), results)

    def equation_at(self, values: Values, source: ReadModel) -> Equation:
        """Return the equation with these values, if they pass the checks that the first did."""
        equation = self.model.equation
        if not equation.swept:
            return equation
        given = values.numbers | values.arrays
        swept = matched(given, "parameters", equation.swept, "")
        swept = {name: swept[name] for name in equation.swept}
        leaves: dict[Expr, Floats] = {
            Parameter(column): x for column, x in enumerate(swept.values())
        }
        # Each neighbour was read with checks of its own.
        if equation.neighbours or not self.model.names.scope.horizon.grid.checks.assure(leaves):
            model = values.model(source)
            payoffs = read_payoffs(self._request.payoffs, model)
            sampled = output_expressions(self._request.outputs, model)
            with_results(model, [*payoffs.values(), *sampled.values()])
        return equation.with_values(swept)

    @contextmanager
    def simulator(self, equation: Equation, point: Floats, trials: int) -> Iterator[Simulator]:
        """Lend a simulator for trials that have this point's values in `mesh_columns`."""
        key = point[self.mesh_columns].tobytes()
        try:
            found, simulator = self._idle.pop()
        except IndexError:
            found = None
        if (
            found != key
            or simulator.halt.is_set()
            or not self._serves(simulator.program, equation, trials)
        ):
            simulator = Simulator(self._program(equation, point, trials))
        yield simulator
        if simulator.memory_bytes + sum(x.memory_bytes for _, x in self._idle[:]) <= _KEPT_BYTES:
            self._idle.append((key, simulator))

    def _serves(self, program: Program, equation: Equation, trials: int) -> bool:
        reach, step = program.meshes.reach.of, program.meshes.settings.refined_step
        times = {x.time for member in program.family for x in member.equation.look_backs}
        needs = ((equation.largest(x), reach(time)) for time in times if (x := swept_delay(time)))
        # A ring that is far too long costs time, since each trial clears it.
        fits = all(need <= has <= 4 * need + 256 * step for need, has in needs)
        return fits and program.lanes == _lanes(program.meshes, trials, program.lanes)

    def _program(self, equation: Equation, point: Floats, trials: int) -> Program:
        settings = self._settings
        if self.mesh_columns:
            equation = equation.with_fixed_delays(point, only_foreseen=True)
            settings = read_settings(self._table, replace(self.model, equation=equation), "")
            settings = replace(settings, sampled=self._settings.sampled)
        meshes = Discretisation(equation, settings, room=_ROOM)
        times = meshes.runs[0].mesh.times if self.observes_mesh else settings.observe
        payoffs = list(self.payoffs.values())
        return self._code.lend(
            Program(meshes, meshes.runs, times, payoffs, None, _lanes(meshes, trials), self.outputs)
        )


def _lanes(meshes: Discretisation, trials: int, granted: int | None = None) -> int:
    """Return the lanes to ask for, or those that were `granted` if they are as good."""
    equation = meshes.equation
    edges = sum(len(coupling.source) for coupling in equation.couplings)
    size = (equation.nodes * equation.dimension + edges) * meshes.windows.most_points
    lanes = lanes_for(equation, 2**20 if size <= _SHORT_RUN else trials)
    return granted if granted and min(granted, lanes) >= lanes_for(equation, 8) else lanes
