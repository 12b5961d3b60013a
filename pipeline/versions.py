"""Which releases made a result."""

import platform
from functools import cache
from importlib import metadata

from sddecore import __version__

FORMAT_VERSION = 3  # of the stores that this release begins. A store keeps the one that it has.
BEHIND_THE_NUMBERS = ("sdde-pipeline", "numpy", "scipy", "llvmlite")
_LIBRARIES = ("numpy", "scipy", "llvmlite", "dask", "distributed", "xarray", "zarr")


@cache
def all_versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"sdde-pipeline": __version__, "python": platform.python_version(), **libraries}
