"""Runs a study of an SDDE on a dask cluster, into a zarr store.

The names below and `pipeline.plots` are the public interface. Other submodules are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.errors import RunError
    from pipeline.execution.driver import run
    from pipeline.execution.replaying import replay
    from pipeline.preview.study import Study
    from pipeline.report.building import write_report
    from pipeline.results.opening import open
    from sddecore import InputError
    from sddecore import __version__ as __version__

__all__ = ["InputError", "RunError", "Study", "open", "replay", "run", "write_report"]

# Imported on first use, so that `sdde --help` does not wait for dask and xarray.
_HOMES = {
    "InputError": "sddecore",
    "RunError": "pipeline.errors",
    "Study": "pipeline.preview.study",
    "open": "pipeline.results.opening",
    "replay": "pipeline.execution.replaying",
    "run": "pipeline.execution.driver",
    "write_report": "pipeline.report.building",
    "__version__": "sddecore",
}
_HINTS = {name: f". Use sddecore.{name}" for name in ("Model", "solve")}
_HINTS["report"] = ". Use pipeline.write_report"


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("pipeline.plots")
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'pipeline' has no attribute {name!r}{_HINTS.get(name, '')}")


def __dir__() -> list[str]:
    return [*__all__, "plots", "__version__"]
