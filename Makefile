PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Each lower bound in setup.cfg, as a pin. The tools that build the manual come last there, and are left out.
OLDEST = $(shell sed -n -e '/^docs =/q' -e 's/^ *\([A-Za-z0-9_-]*\)>=\([0-9.]*\).*/\1==\2/p' setup.cfg)

.PHONY: demo test test-slow test-oldest lint docs wheel benchmarks

demo: $(VENV)/installed
	$(BIN)/python samples/calibrate_and_price.py $(SHEET) $(ARGS)

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4

test-slow: $(VENV)/installed-dev
	$(BIN)/python -m pytest -q -m slow

test-oldest:
	$(MAKE) test VENV=.venv-oldest PINS="$(OLDEST)"

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-docs
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning --keep-going --conf-dir docs . build/docs
	@echo "The site is build/docs/index.html"

wheel: $(VENV)/installed-dev
	bash .ci/check-wheel $(BIN)/python

benchmarks: $(VENV)/installed-dev
	set -e; for script in $(filter-out %/harness.py %/note_by_peers.py %/note_by_quantark.py %/put_by_dal.py,$(wildcard samples/benchmarks/*.py)); do \
		echo "== $$script"; $(BIN)/python $$script; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable . $(PINS)
	touch $@

$(VENV)/installed-dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]" $(PINS)
	touch $@ $(VENV)/installed

$(VENV)/installed-docs: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]" $(PINS)
	touch $@ $(VENV)/installed
