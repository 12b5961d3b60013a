PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test test-cluster lint

demo: $(VENV)/.installed
	$(BIN)/sdde run indivisible --out out.zarr

test: lint
	$(BIN)/pytest -n 2

# Needs root, and the Debian packages that .ci/run installs.
test-cluster: $(VENV)/.installed-dev-cluster
	$(BIN)/pytest -m cluster

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

# `.installed-dev` installs the extra `dev`, and so on.
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
