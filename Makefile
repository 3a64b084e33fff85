# Each target does its own set-up in $(VENV). Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SCRIPTS := $(filter-out tables,$(basename $(notdir $(wildcard experiments/[a-z]*.py))))
BENCHMARKS := $(filter %benchmark,$(SCRIPTS))
EXPERIMENTS := $(filter-out $(BENCHMARKS) raw_scan tracking,$(SCRIPTS))

.PHONY: demo test test-slow lint experiments benchmark tables docs pictures $(SCRIPTS:%=run-%)

demo: $(VENV)/.has-test
	$(BIN)/motusjax demo

test: $(VENV)/.has-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile $(TESTS)

test-slow: $(VENV)/.has-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m slow $(TESTS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# One script, as in `make run-heart`. With real data: `make run-heart DATA=FOLDER`.
$(SCRIPTS:%=run-%): run-%: $(VENV)/.has-experiments
	$(BIN)/python experiments/$*.py $(DATA)

# Every script runs, even after another has missed a limit. `make -j2 experiments` runs two at a time.
experiments: $(VENV)/.has-experiments
	@$(MAKE) --no-print-directory --keep-going $(EXPERIMENTS:%=run-%)

# These measure time, so they never run side by side.
benchmark: $(VENV)/.has-experiments
	@$(MAKE) --no-print-directory --keep-going --jobs=1 $(BENCHMARKS:%=run-%)

# Rewrites the manual's tables from the scripts that have been run.
tables: $(VENV)/.has-experiments
	$(BIN)/python experiments/tables.py

# Any warning fails the build, a broken link included.
docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/manual
	@echo "Open build/manual/index.html"

# Runs the tutorials and keeps the pictures that they draw.
pictures: $(VENV)/.has-test
	mkdir -p build
	$(BIN)/pytest -m slow -k draws --basetemp build/tutorials tests/test_tutorial.py
	find build/tutorials -name '*.png' -exec cp {} docs ';'

$(VENV)/.has-docs: pyproject.toml docs/requirements.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable . --requirement docs/requirements.txt
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: set PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
