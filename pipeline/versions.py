"""Which releases made a result."""

import platform
from functools import cache
from importlib import metadata

from sddecore import __version__

FORMAT_VERSION = 2  # of the stores that this release begins. A store keeps the one that it has.
_LIBRARIES = ("numpy", "scipy", "llvmlite", "dask", "distributed", "xarray", "zarr")


def own_version() -> str:
    return __version__


@cache
def all_versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"sdde-pipeline": own_version(), "python": platform.python_version(), **libraries}
