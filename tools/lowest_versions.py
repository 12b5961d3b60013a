"""Prints a pip constraint that holds each dependency to its lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = [entry for extra in project["optional-dependencies"].values() for entry in extra]
for requirement in sorted({*project["dependencies"], *extras}):
    if ">=" in requirement:
        print(requirement.partition(",<")[0].replace(">=", "=="))
