# Every target sets up what it needs in $(VENV), given Python 3.11 or later.

VENV ?= .venv
BIN := $(VENV)/bin
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$name && break; done)
PIP := $(BIN)/python -m pip --disable-pip-version-check
INSTALL := $(PIP) install --quiet --constraint constraints.txt

.PHONY: run test lint faults bench constraints

# The service, on a scratch directory, with an example to explore.
run: $(VENV)/.installed
	@exec $(BIN)/acl-ledger demo $(ARGS)

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The long run of the fault harness. ARGS="--faults 300 --seed 7" changes it.
faults: $(VENV)/.installed-dev
	$(BIN)/python -m tests.faults $(ARGS)

bench: $(VENV)/.installed-bench
	$(BIN)/python -m bench $(ARGS)

# Pin the newest versions that pyproject.toml allows.
constraints:
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(PYTHON) -m venv "$$scratch"; "$$scratch/bin/pip" install --quiet --editable '.[dev,bench]'; \
	{ head -n 1 constraints.txt; "$$scratch/bin/pip" freeze --exclude-editable; } > "$$scratch/new"; \
	cp "$$scratch/new" constraints.txt

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing acl-ledger in $(VENV)"
	@$(INSTALL) --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing acl-ledger[$*] in $(VENV)"
	@$(INSTALL) --editable '.[$*]'
	@touch $@ $(VENV)/.installed

# Debian's Python lacks ensurepip unless python3-venv is installed. The system's pip can stand in for it.
$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "Python 3.11 or later is needed: pass PYTHON=/path/to/it" >&2; exit 1; }
	@if $(PYTHON) -c 'import ensurepip' 2>/dev/null || ! $(PYTHON) -c 'import pip' 2>/dev/null; then \
		$(PYTHON) -m venv $(VENV); \
	else \
		$(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $(BIN)/python install --quiet pip; \
	fi
