NEW_ENOUGH := import sys; sys.exit(sys.version_info < (3, 11))
PYTHON ?= $(shell for python in python3 python3.14 python3.13 python3.12 python3.11; do \
	$$python -c '$(NEW_ENOUGH)' 2>/dev/null && echo $$python && exit; done; echo python3)
VENV := .venv
BIN := $(VENV)/bin

# Or the pip that comes with Python 3.11 greets a new user with a warning about setup.py.
export PIP_USE_PEP517 := 1

# The tests start hundreds of daemons, and each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run quick test test-containers soak fuzz bench image lint typecheck

run: $(VENV)/.installed
	@exec $(BIN)/millpond up $(ARGS)

# Syncs to a disk would be much of the wait, so the tests' files go into memory where it has 4 GB for them.
SCRATCH ?= $(shell df -Pk /dev/shm 2>/dev/null | awk '$$4 + 0 > 4000000' | grep -q . && \
	! grep -q ' /dev/shm .*noexec' /proc/mounts && echo /dev/shm)
quick test: export PYTEST_DEBUG_TEMPROOT = $(SCRATCH)

quick: $(VENV)/.installed-dev
	$(BIN)/pytest -m quick -n 3 -rsfE $(ARGS)

# Tests spend much of their time waiting for daemons, so it takes five at once to keep two cores busy.
test: $(VENV)/.installed-dev
	$(BIN)/pytest -m "not containers" -n 5 -rsfE $(ARGS)

# One at a time: Chromium drops its requests, on loopback too, whenever a container's interface comes or goes.
test-containers: $(VENV)/.installed-dev
	$(BIN)/pytest -m containers -rsfE $(ARGS)

# A soak that skipped its chaos would pass for a clean one.
soak: export MILLPOND_REQUIRE_DOCKER := 1
soak: export MILLPOND_CHAOS_TLS ?= 1
soak: $(VENV)/.installed-dev
	$(BIN)/python -m tests.mutations
	MILLPOND_RAFT_SEEDS=$(or $(MILLPOND_RAFT_SEEDS),10000) $(BIN)/pytest tests/raft/test_simulation.py
	MILLPOND_CHAOS_SECONDS=$(or $(MILLPOND_CHAOS_SECONDS),1800) $(BIN)/pytest -s tests/chaos

fuzz: $(VENV)/.installed-fuzz
	@$(BIN)/python -m tests.fuzz $(ARGS)

bench: $(VENV)/.installed-dev
	@$(BIN)/python -m benchmarks $(ARGS)

# Compose reads the tags from deploy/.env, where the user may keep other variables too.
image: | $(BIN)/pip
	@tags=$$($(BIN)/python deploy/images.py $(ARGS)) && echo "$$tags" && \
		others=$$(grep -sv '^MILLPOND_[A-Z_]*IMAGE=' deploy/.env || true) && \
		printf '%s\n' "$$tags" $${others:+"$$others"} >deploy/.env

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache

typecheck: $(VENV)/.installed-dev
	$(BIN)/mypy

# Debian and Ubuntu package ensurepip apart from Python, but any other pip can seed the environment too.
$(BIN)/pip:
	@$(PYTHON) -c '$(NEW_ENOUGH)' 2>/dev/null || { \
		echo "Millpond needs Python 3.11 or later, and $(PYTHON) is $$($(PYTHON) -V 2>&1 | grep ^Python || echo missing)." \
			"Install a newer one, or name it: make PYTHON=/path/to/python" >&2; exit 1; }
	@echo "Making a virtual environment in $(VENV)"
	@if $(PYTHON) -c 'import ensurepip' 2>/dev/null; then \
		$(PYTHON) -m venv $(VENV); \
	elif $(PYTHON) -m pip --help 2>/dev/null | grep -q -e '--python '; then \
		$(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $(BIN)/python install --quiet pip; \
	else \
		echo "$(PYTHON) has neither ensurepip nor pip. On Debian or Ubuntu: apt install python3-venv" >&2; exit 1; \
	fi

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-fuzz: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[fuzz]'
	@touch $@ $(VENV)/.installed
