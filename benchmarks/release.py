"""This checkout beside an earlier release. The two take turns, each in processes of its own."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.measuring import Row, scratch

RELEASE = "83cca05"

_OPTION = """
import sys, tempfile, pipeline
from benchmarks.honesty import OPTION, PROBLEMS
study = {"seed": int(sys.argv[1]), "model": OPTION, "payoffs": {"call": PROBLEMS["call"].payoff}}
with tempfile.TemporaryDirectory() as folder:
    pipeline.run(study, folder + "/out.zarr", workers=2, tolerance=1e-5, progress=False)
"""
_NETWORK = """
from benchmarks import networks
print(networks._measure("100,000 nodes with 10 edges each") * 1e9)
"""


def _output(tree: Path, *arguments: object) -> str:
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=tree, check=True, capture_output=True, text=True).stdout


def _seconds(tree: Path, *arguments: object) -> float:
    started = time.perf_counter()
    _output(tree, *arguments)
    return time.perf_counter() - started


def printed_by(script: str) -> Callable[[Path, int], float]:
    return lambda tree, _: float(_output(tree, "-c", script))


def beside_the_release(
    name: str, measure: Callable[[Path, int], float], turns: int, unit: str, at_most: float
) -> Iterator[Row]:
    """Yield the median ratio. `measure` takes a checkout and the number of the turn, from 1."""
    root = Path(__file__).parent.parent
    archive = subprocess.run(["git", "archive", RELEASE], cwd=root, capture_output=True)
    if archive.returncode:
        print(f"This copy lacks the commit {RELEASE}, so this is skipped: {name}.")
        return
    with scratch() as folder:
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
        for tree in (root, folder):
            _output(tree, "-m", "compileall", "-q", "sddecore", "pipeline")
        pairs = [(measure(root, i), measure(folder, i)) for i in range(1, turns + 1)]
    ratios = sorted(now / before for now, before in pairs)
    now, before = map(statistics.median, zip(*pairs, strict=True))
    detail = f"{now:.3g} {unit} beside {before:.3g}; from {ratios[0]:.2f} to {ratios[-1]:.2f}"
    yield Row(f"{name} / {RELEASE}", statistics.median(ratios), detail, at_most=at_most)


def _main_study(tree: Path, _: int) -> float:
    with scratch() as folder:
        options = "--out", folder / "out.zarr", "--workers", 2
        return _seconds(tree, "-m", "pipeline", "run", "indivisible", *options)


def _call(tree: Path, seed: int) -> float:
    return _seconds(tree, "-c", _OPTION, seed)


def all_rows() -> Iterator[Row]:
    yield from beside_the_release("100,000 nodes", printed_by(_NETWORK), 3, "ns", at_most=1 / 3)
    yield from beside_the_release("sdde run indivisible", _main_study, 9, "s", at_most=0.8)
    yield from beside_the_release("The call to 1e-5", _call, 3, "s", at_most=0.5)
