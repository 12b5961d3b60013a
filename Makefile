PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-cluster test-install test-lowest bench lint docs gallery

demo: $(VENV)/.installed
	$(BIN)/sdde run indivisible --out out.zarr

test: lint
	$(BIN)/pytest -n 2

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 -m slow

# Needs root, and the Debian packages that .ci/run installs.
test-cluster: $(VENV)/.installed-dev-cluster
	$(BIN)/pytest -m cluster

test-install:
	PYTHON=$(PYTHON) tools/check_install.sh

test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	$(PYTHON) tools/lowest_versions.py > build/lowest/constraints.txt
	build/lowest/bin/pip install --quiet --constraint build/lowest/constraints.txt --editable ".[dev]"
	build/lowest/bin/pytest -n 2

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks

# A broken link or anchor is a warning, and a warning fails the build.
docs: $(VENV)/.installed-docs
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/site

gallery: $(VENV)/.installed-docs
	$(BIN)/python tools/draw_gallery.py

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
