# Each target sets up what it needs in .venv. The versions are pinned for development only.
PYTHON ?= python3
BIN := .venv/bin
PINS := torch==2.13.0 'triton==3.8.0; sys_platform == "linux"'
CPP := setup.py $(wildcard kernels/cpu/*.cpp kernels/cpu/*.h)

.PHONY: demo test lint notebooks benchmark sanitize

demo: .venv/built .venv/with-demo
	$(BIN)/python examples/demo.py

test: .venv/built .venv/with-test
	$(BIN)/pytest -n auto $(ARGS)

lint: .venv/built .venv/with-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

.venv/pinned:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --upgrade pip
	$(BIN)/pip install --quiet $(PINS)
	touch $@

.venv/built: .venv/pinned pyproject.toml $(CPP)
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/with-%: .venv/pinned pyproject.toml
	$(BIN)/pip install --quiet --group $*
	touch $@
