# Each target first sets up the environment in $(VENV). PYTHON=... chooses its interpreter.
VENV ?= .venv
RANKS ?= 8
export PATH := $(abspath $(VENV))/bin:$(PATH)

# Open MPI refuses root, and more ranks than cores, unless told otherwise.
export OMPI_ALLOW_RUN_AS_ROOT ?= 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM ?= 1
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe

PY := $(VENV)/bin/python

.PHONY: demo test check docs paper benchmark

demo: $(VENV)/.demo
	timeout 900 mpirun -n $(RANKS) $(PY) demos/poisson2d.py

test: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 $(PY) -m pytest -m "not mpi" --numprocesses 2 --dist worksteal
	$(PY) -m pytest -m mpi

check: $(VENV)/.check
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy
	$(VENV)/bin/lint-imports

docs: $(VENV)/.docs
	$(PY) -m sphinx --fail-on-warning --fresh-env --quiet docs build/docs

paper: $(VENV)/.demo
	$(PY) benchmarks/paper/run.py

benchmark: $(VENV)/.demo
	$(PY) benchmarks/run.py

$(VENV)/.demo: pyproject.toml constraints.txt
	PYTHON="$(PYTHON)" sh .ci/setup $(VENV)
	touch $@

$(VENV)/.%: $(VENV)/.demo
	$(PY) -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
