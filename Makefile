PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PACKAGES := cli cluster node router schema

.PHONY: run test lint typecheck

run: $(VENV)/.installed
	$(BIN)/millpond up $(ARGS)

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow setuptools' folder mapping, so it reads the source through a tree of links.
typecheck: $(VENV)/.installed-dev
	@mkdir -p build/typecheck/millpond
	@for package in $(PACKAGES); do ln -sfn ../../../$$package build/typecheck/millpond/$$package; done
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/.installed
