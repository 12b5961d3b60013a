PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
JOBS ?= 2
# A version, which uv finds or downloads, or the path of a Python.
NEWEST_PYTHON ?= 3.13
# uv makes the environments for checks, since it is many times as quick as pip.
UV := build/uv/bin/uv
INSTALL := $(UV) pip install --quiet --compile-bytecode
PYTEST := pytest -n $(JOBS)

# All that needs no batch system, except sddecore, whose own tests take the POSIX names away.
LAPTOP_TESTS := tests/pipeline
# What rests most on other libraries: LLVM, file formats, zarr, dask, xarray and matplotlib.
NEWEST_TESTS := tests/core/jit tests/core/reading tests/core/schemes/test_golden_paths.py \
	tests/pipeline/store/test_store.py tests/pipeline/clusters/test_secrets.py \
	tests/pipeline/clusters/test_hangs.py tests/pipeline/report/test_report.py \
	tests/pipeline/clusters/test_clusters.py tests/test_promises.py

.PHONY: demo test test-slow test-cluster test-install test-lowest
.PHONY: test-laptop test-newest test-aarch64 bench lint docs gallery

demo: $(VENV)/.installed
	$(BIN)/sdde run indivisible --out out.zarr

test: lint
	$(BIN)/$(PYTEST)

test-slow: $(VENV)/.installed-dev
	$(BIN)/$(PYTEST) -m slow

# Needs root, and the Debian packages that .ci/run installs.
test-cluster: $(VENV)/.installed-dev-cluster
	$(BIN)/pytest -m cluster

test-install: $(UV)
	PYTHON=$(PYTHON) UV=$(abspath $(UV)) tools/check_install.sh

test-lowest: $(UV)
	$(UV) venv --quiet --clear --python $(PYTHON) build/lowest
	$(PYTHON) tools/lowest_versions.py > build/lowest/constraints.txt
	$(INSTALL) --python build/lowest --constraint build/lowest/constraints.txt --editable ".[dev]"
	build/lowest/bin/$(PYTEST)

test-newest: $(UV)
	$(UV) venv --quiet --clear --python $(NEWEST_PYTHON) build/newest
	$(INSTALL) --python build/newest --upgrade --editable ".[dev]"
	build/newest/bin/$(PYTEST) $(NEWEST_TESTS)

test-laptop: $(VENV)/.installed-dev
	$(BIN)/mypy --platform win32 --cache-dir build/mypy-win32
	PYTHONPATH=$(CURDIR)/tests/platforms/without_posix:$(CURDIR) LOCALAPPDATA=$(CURDIR)/build/profile \
		$(BIN)/$(PYTEST) $(LAPTOP_TESTS)

# Needs Debian, from which it unpacks qemu and a Python for ARM into build/.
test-aarch64: $(VENV)/.installed-dev $(UV)
	PYTHON=$(PYTHON) UV=$(UV) tools/emulate_aarch64.sh build/aarch64
	AARCH64_PYTHON=$(CURDIR)/build/aarch64/python $(BIN)/pytest tests/platforms/test_aarch64.py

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

$(UV):
	$(PYTHON) -m venv build/uv
	build/uv/bin/pip install --quiet uv

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

# `.installed-dev` installs the extra `dev`, and so on.
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python $(UV)
	$(INSTALL) --python $(VENV) --editable ".[$*]"
	touch $@
