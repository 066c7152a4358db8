PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test slow gpu-check gpu-counts manual lint bench notebooks

demo: $(VENV)/.base  ## simulate the paper's model
	$(BIN)/jaxpoly simulate

test: $(VENV)/.test  ## tests and doctests
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

slow: $(VENV)/.test  ## long statistical checks and wide sweeps
	$(BIN)/pytest -n auto --maxprocesses 4 -m slow tests
	$(BIN)/pytest -n auto --maxprocesses 4 --stock-compiler tests/conformance

gpu-check: $(VENV)/gpu/.installed  ## compile for an A100 and an H100, with no GPU
	JAX_PLATFORMS=cpu $(VENV)/gpu/bin/pytest -n auto --maxprocesses 4 -m gpu tests/gpu

gpu-counts: $(VENV)/gpu/.installed  ## what the GPU compiler makes of us and of our peers
	JAX_PLATFORMS=cpu $(VENV)/gpu/bin/python -m benchmarks.gpu_counts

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

# Apart, since JAX warns at every start if it finds the CUDA plugin and no GPU.
$(VENV)/gpu/.installed: pyproject.toml | $(BIN)/python
	$(PYTHON) -m venv $(VENV)/gpu
	$(VENV)/gpu/bin/python -m pip install --quiet --editable ".[gpu-check]"
	touch $@

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
