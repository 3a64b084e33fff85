# Each target does its own set-up in $(VENV). Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BENCHMARKS := $(wildcard experiments/*benchmark.py)
EXPERIMENTS := $(filter-out $(BENCHMARKS) experiments/raw_scan.py experiments/tracking.py,$(wildcard experiments/[a-z]*.py))

.PHONY: demo test test-slow lint experiments benchmark docs pictures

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

experiments: $(VENV)/.has-experiments
	@missed=; for script in $(EXPERIMENTS); do $(BIN)/python $$script || missed="$$missed $$script"; done; \
	test -z "$$missed" || { echo "Missed a tolerance:$$missed"; exit 1; }

benchmark: $(VENV)/.has-experiments
	@failed=0; for script in $(BENCHMARKS); do $(BIN)/python $$script || failed=1; done; exit $$failed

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
