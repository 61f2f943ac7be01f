PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

LOWEST := $(VENV)-lowest

.PHONY: demo test test-lowest bench

demo: $(VENV)/.core
	$(BIN)/python examples/demo.py

# Most of the tests' time is compilation, which these halve. `test-lowest` compiles as users do.
QUICK := JAX_TRACEBACK_IN_LOCATIONS_LIMIT=0 \
	XLA_FLAGS="--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"

# One BLAS thread per worker: the workers already fill the cores.
test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	OMP_NUM_THREADS=1 $(QUICK) $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# A quick subset, on the lowest versions that pyproject.toml allows.
test-lowest: $(LOWEST)/.installed
	OMP_NUM_THREADS=1 $(LOWEST)/bin/python -m pytest -q @.ci/lowest-tests.txt

$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python -m pip install -q $$($(PYTHON) .ci/lowest.py) flatbuffers pytest
	touch $@

bench: $(VENV)/.bench
	$(BIN)/python -m bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
