PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST_QUANTLIB := 1.40

.PHONY: demo test test-slow test-oldest lint wheel benchmarks

demo: $(VENV)/installed
	$(BIN)/python samples/calibrate_and_price.py $(SHEET) $(ARGS)

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4

test-slow: $(VENV)/installed-dev
	$(BIN)/python -m pytest -q -m slow

test-oldest:
	$(MAKE) test VENV=.venv-oldest PINS=QuantLib==$(OLDEST_QUANTLIB)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: $(VENV)/installed-dev
	bash .ci/check-wheel $(BIN)/python

benchmarks: $(VENV)/installed-dev
	set -e; for script in $(filter-out %/harness.py,$(wildcard samples/benchmarks/*.py)); do \
		echo "== $$script"; $(BIN)/python $$script; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable . $(PINS)
	touch $@

$(VENV)/installed-dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]" $(PINS)
	touch $@ $(VENV)/installed
