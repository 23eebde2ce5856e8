# Needs only Python 3.11 or newer. Everything is installed into .venv.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest

.PHONY: demo test coverage test-oldest-numba lint docs packaging

demo: .venv/installed
	$(BIN)/bsdtw demo

test: .venv/installed-dev
	$(PYTEST) --numprocesses auto --maxprocesses 4 --dist loadfile

# The tests, and then the lines and branches that they missed. SlipCover is much faster here than
# coverage.py, but it alters bytecode, so the folders that numba compiles are left out.
coverage:
	$(MAKE) test PYTEST="$(BIN)/python -m slipcover --branch --skip-covered --source bsdtw_dask \
		--omit '*/kernels/*,*/methods/*' -m pytest"

# The same tests with the oldest numba that pyproject.toml allows, in an environment of its own.
test-oldest-numba:
	$(PYTHON) -m venv .venv/oldest
	.venv/oldest/bin/pip install --quiet --editable '.[dev]' $(shell sed -n 's/.*"numba>=\(.*\)".*/numba==\1/p' pyproject.toml)
	.venv/oldest/bin/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning docs docs/_build

packaging: .venv/installed-dev
	$(BIN)/python .ci/packaging_check.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "Python 3.11 or newer is needed: make PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
