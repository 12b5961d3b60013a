"""Reads a model's arrays: its edges, its values for each node or trial, and its inputs."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sddecore.errors import InputError, shown
from sddecore.expressions.parser import spelt_out
from sddecore.reading.checks import as_table
from sddecore.reading.couplings import edge_table
from sddecore.reading.data_files import origin
from sddecore.reading.labels import read_nodes
from sddecore.reading.node_order import NodeOrder
from sddecore.reading.node_values import read_node_values
from sddecore.reading.parameter_tables import check_lengths, read_trial_values
from sddecore.reading.series import read_input

MAX_COUPLINGS = 100
MAX_INPUTS = 1000
COUPLING_KEYS = ("weights", "lengths", "edges", "delay", "term")


class Data(NamedTuple):
    table: dict[str, Any]  # the model's, with checked arrays in place of files
    origins: dict[str, str]  # how messages name each input


def read_data(table: dict[str, Any], folder: Path) -> Data:
    """Read the arrays. Reading the resulting table again opens no file and copies no array."""
    table, nodes = dict(table), read_nodes(table["nodes"], folder) if "nodes" in table else None
    couplings = _couplings(table.get("coupling", {}))
    parameters = as_table(table.get("parameters", {}), "model.parameters")
    if for_each_trial := _trial_values(parameters, folder):
        table["parameters"] = parameters = parameters | for_each_trial
    for_each_node = {x: value for x, value in _by_name(parameters) if is_for_each_node(value)}
    if nodes is not None:
        _refuse_misplaced_arrays(table, parameters, couplings)
        # Matrices come first and edge lists last, because the first labels give the nodes' order.
        matrices = {x: y for x, y in couplings.items() if "edges" not in y}
        read = {name: _with_edges(x, name, folder, nodes) for name, x in matrices.items()}
        for name, value in for_each_node.items():
            key = f"model.parameters.{name}"
            given = as_table(value, key, ["nodes"])["nodes"]
            values = read_node_values(given, f"{key}.nodes", name, folder, nodes)
            table["parameters"] = parameters = parameters | {name: {"nodes": values}}
        if couplings:
            table["coupling"] = {
                name: read.get(name) or _with_edges(x, name, folder, nodes)
                for name, x in couplings.items()
            }
    elif couplings or for_each_node:
        key = "coupling" if couplings else f"parameters.{next(iter(for_each_node))}.nodes"
        raise needs_nodes(f"model.{key}")
    inputs, origins = dict[str, dict[str, Any]](), {}
    for name, value in _by_name(_limited(table.get("inputs", {}), "model.inputs", MAX_INPUTS)):
        key = f"model.inputs.{name}"
        times, values = read_input(value, key, name, folder, nodes)
        inputs[name], origins[name] = {"time": times, "values": values}, origin(key, value)
        is_held = isinstance(value, dict) and value.get("hold", False)
        if not isinstance(is_held, bool):
            raise InputError(f"{key}.hold = {shown(is_held)}: write true or false.")
        if is_held:
            inputs[name]["hold"] = True
    if inputs:
        table["inputs"] = inputs
    if nodes is not None:
        nodes.check_order()
        table["nodes"] = list(nodes.labels) if nodes.labels else nodes.count
    return Data(table, origins)


def is_for_each_node(parameter: object) -> bool:
    return isinstance(parameter, dict) and "nodes" in parameter


def is_for_each_trial(parameter: object) -> bool:
    return isinstance(parameter, dict) and "trials" in parameter


def _trial_values(parameters: dict[str, Any], folder: Path) -> dict[str, Any]:
    columns = {}
    for name, value in parameters.items():
        if is_for_each_trial(value):
            key = f"model.parameters.{name}"
            given = as_table(value, key, ["trials"])["trials"]
            columns[name] = read_trial_values(given, f"{key}.trials", name, folder, parameters)
    check_lengths({f"model.parameters.{name}": x for name, x in columns.items()}, "trial")
    return {name: {"trials": values} for name, values in columns.items()}


def node_count(table: dict[str, Any]) -> int:
    """Return the nodes of a table that has been read, or 0 if the model is no network."""
    nodes = table.get("nodes", 0)
    return len(nodes) if isinstance(nodes, list) else nodes


def needs_nodes(key: str) -> InputError:
    return InputError(f"{key} belongs to a network. Add model.nodes, the number of nodes.")


def _refuse_misplaced_arrays(
    table: dict[str, Any], parameters: dict[str, Any], couplings: dict[str, dict[str, Any]]
) -> None:
    """Refuse values for each node or edge where one expression stands for them all."""
    for name, value in parameters.items():
        if isinstance(value, list | np.ndarray):
            raise InputError(
                f"model.parameters.{name} = {shown(value)}: to give each node its own value, "
                "write { nodes = [...] }."
            )
    for key in ("history", "initial"):
        if is_for_each_node(table.get(key)):
            raise InputError(
                f"model.{key} = {shown(table[key])}: give these values to a parameter, as in "
                f'start = {{ nodes = [...] }}, and write {key} = "start".'
            )
    for name, coupling in couplings.items():
        if isinstance(delay := coupling.get("delay"), list | np.ndarray):
            raise InputError(
                f"model.coupling.{name}.delay = {shown(delay)}: to give each edge its own delay, "
                'give this matrix as lengths, and write delay = "length".'
            )


def _by_name(table: dict[str, Any]) -> list[tuple[str, Any]]:
    return sorted(table.items(), key=lambda entry: spelt_out(entry[0]))


def _limited(source: object, key: str, most: int) -> dict[str, Any]:
    if len(table := as_table(source, key)) > most:
        raise InputError(f"{key} has more than {most:,} entries. Use fewer.")
    return table


def _couplings(source: object) -> dict[str, dict[str, Any]]:
    tables = _limited(source, "model.coupling", MAX_COUPLINGS)
    if tables.keys() & set(COUPLING_KEYS) and not all(isinstance(x, dict) for x in tables.values()):
        raise InputError(
            f"model.coupling = {shown(source)}: each coupling needs a name, by which the drift "
            "uses it. Put its keys under a heading such as [model.coupling.net]."
        )
    return {
        name: as_table(table, f"model.coupling.{name}", COUPLING_KEYS, required=["term"])
        for name, table in _by_name(tables)
    }


def _with_edges(table: dict[str, Any], name: str, folder: Path, nodes: NodeOrder) -> dict[str, Any]:
    edges = edge_table(table, f"model.coupling.{name}", folder, nodes)
    return {key: table[key] for key in ("delay", "term") if key in table} | {"edges": edges}
