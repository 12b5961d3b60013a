"""Runs the engine with all its settings, which `solve` does not offer, and with no store."""

from pathlib import Path

from sddecore.engine import Discretisation, Program, Simulator, read_settings
from sddecore.frontend import read_model, read_payoffs, with_results


def program_of(model, schemes, steps, payoffs=None, sweep=None, lanes=8, **simulation):
    read = read_model(model, Path(), sweep)
    expressions = list(read_payoffs(payoffs or {}, read).values())
    read = with_results(read, expressions)
    settings = read_settings({"schemes": schemes, "steps": steps} | simulation, read)
    meshes = Discretisation(read.equation, settings)
    runs = meshes.runs + meshes.references
    return Program(meshes, runs, settings.observe, expressions, settings.record, lanes)


def simulate(model, schemes, steps, payoffs=None, *, trials=8, seed=1, first=0, **more):
    return Simulator(program_of(model, schemes, steps, payoffs, **more)).run(seed, first, trials)
