PYTHON ?= python3
BIN := .venv/bin
RUNS := .venv/.runs
SERVES := .venv/.serves
READY := .venv/.installed
TYPESCRIPT := app/client/typescript
PYTEST := $(BIN)/python -m pytest --numprocesses 3 --dist worksteal
# Most of the libraries' modules are never imported, so they are not compiled ahead.
PIP := $(BIN)/python -m pip install --no-compile --constraint requirements.lock
# The tests start many commands, and each would otherwise compile its libraries anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help install demo serve test test-slow lint client faults soak bench lock

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-10s %s\n", $$1, $$2}' Makefile

install: $(READY) ## Install everything into .venv, the development tools too

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv .venv

# The demo does without the libraries for plots and analyses.
$(RUNS): pyproject.toml requirements.lock | $(BIN)/python
	@echo 'Installing reBandit and its libraries into .venv. This happens once.'
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
	  | grep -Ev '^(formulaic|matplotlib|pandas|statsmodels)' > .venv/needed.txt
	$(PIP) --requirement .venv/needed.txt
	$(PIP) --no-deps --editable .
	@touch $@

$(SERVES): pyproject.toml requirements.lock | $(BIN)/python
	$(PIP) --editable .
	@touch $@ $(RUNS)

$(READY): pyproject.toml requirements.lock | $(BIN)/python
	$(PIP) --editable '.[dev]'
	@touch $@ $(SERVES) $(RUNS)

demo: $(RUNS) ## Play a whole simulated trial, and open it in the console
	$(BIN)/rebandit-sim demo $(ARGS)

serve: $(SERVES) ## Start the service, keeping its data
	$(BIN)/rebandit serve $(ARGS)

test: $(READY) ## Run the quick tests
	$(PYTEST) -m 'not slow' $(ARGS)

test-slow: $(READY) ## Run the fault runs, the fuzzing, and the long trials and browser runs
	$(PYTEST) -m slow $(ARGS)

lint: $(READY) ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

client: $(READY) $(TYPESCRIPT)/node_modules ## Generate, check and build the TypeScript client; needs Node
	$(BIN)/python -m tests.clients.schema | npm --prefix $(TYPESCRIPT) run --silent types
	npm --prefix $(TYPESCRIPT) run --silent page
	npm --prefix $(TYPESCRIPT) run --silent lint

$(TYPESCRIPT)/node_modules: $(TYPESCRIPT)/package-lock.json
	npm --prefix $(TYPESCRIPT) ci --no-audit --no-fund
	@touch $@

faults: $(READY) ## Play a whole trial through 120 crashes and cuts, and check that nothing is lost
	$(BIN)/python -m tests.faults.run $(ARGS)

soak: $(READY) ## Judge 500 generated trials by the rules that always hold
	$(BIN)/python -m tests.generated.soak $(ARGS)

bench: $(READY) ## Measure speed against baselines
	$(BIN)/python -m benchmarks.run $(ARGS)

lock: ## Pin the newest versions that pyproject.toml allows; run it with Python 3.11
	$(PYTHON) -m venv --clear build/lock
	build/lock/bin/python -m pip install --quiet --editable '.[dev]'
	build/lock/bin/python -m pip freeze --exclude-editable > requirements.lock
