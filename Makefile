PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

LOWEST := $(VENV)-lowest
NEWEST := $(VENV)-newest
# The variable lets pyenv find a version that is installed but not chosen.
NEWEST_PYTHON ?= PYENV_VERSION=3.13 python3.13

.PHONY: demo test test-lowest test-newest has-newest-python bench

demo: $(VENV)/.core
	$(BIN)/python examples/demo.py

# Most of the tests' time is compilation, which these halve. `test-lowest` compiles as users do.
UNOPTIMISED := --xla_backend_optimization_level=0
# Newer versions of XLA abort on this flag, so it is tried first.
OLD_EMITTERS := --xla_cpu_use_fusion_emitters=false
KNOWN_FLAGS = $(UNOPTIMISED) $(shell ulimit -c 0; exec 2>/dev/null; \
	XLA_FLAGS=$(OLD_EMITTERS) $(BIN)/python -c "import jax; jax.devices()" && echo $(OLD_EMITTERS))
QUICK = JAX_TRACEBACK_IN_LOCATIONS_LIMIT=0 XLA_FLAGS="$(KNOWN_FLAGS)"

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

# A quick subset, on the newest releases. Pip on Python 3.11 never installs the newest JAX.
test-newest: $(NEWEST)/bin/python
	$(NEWEST)/bin/python -m pip install -q --upgrade --upgrade-strategy eager \
		-e . flatbuffers pytest pytest-xdist xarray
	OMP_NUM_THREADS=1 XLA_FLAGS=$(UNOPTIMISED) $(NEWEST)/bin/python -m pytest -q -n 2 \
		--dist worksteal @.ci/lowest-tests.txt @.ci/newest-tests.txt

$(NEWEST)/bin/python:
	$(NEWEST_PYTHON) -m venv $(NEWEST)

has-newest-python:
	@$(NEWEST_PYTHON) --version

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
