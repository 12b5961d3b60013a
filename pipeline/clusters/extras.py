"""Says what to install when an optional package is missing."""

from importlib.util import find_spec

from sddecore.errors import InputError


def require(purpose: str, extra: str, *modules: str) -> None:
    if missing := [name.replace("_", "-") for name in modules if find_spec(name) is None]:
        raise InputError(
            f"{purpose} needs {' and '.join(missing)}. Install with: pip install "
            f'{" ".join(missing)} (or, in the checkout, pip install ".[{extra}]").'
        )
