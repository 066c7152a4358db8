PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test slow manual lint bench notebooks

demo: $(VENV)/.base  ## simulate the paper's model
	$(BIN)/jaxpoly simulate

test: $(VENV)/.test  ## tests and doctests
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

slow: $(VENV)/.test  ## long statistical checks and wide sweeps
	$(BIN)/pytest -n auto --maxprocesses 4 -m slow tests

manual: $(VENV)/.test  ## the docs' code, the examples, and the notebooks at small sizes
	$(BIN)/pytest -n auto --maxprocesses 4 -m manual tests/manual

lint: $(VENV)/.test $(VENV)/.lint  ## style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

bench: $(VENV)/.base  ## every benchmark, or those in ONLY="simulate solvers"
	$(BIN)/python -m benchmarks $(ONLY)

notebooks: $(VENV)/.test  ## run the notebooks at full size and save their plots
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
