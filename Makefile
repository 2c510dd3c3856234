PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

# Setup compiles no bytecode, so each import must be free to keep its own.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo test test-all lint

setup: $(READY)

$(READY): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile -r requirements-dev.txt --editable .
	touch $@

demo: $(READY)
	$(BIN)/gputensor demo

# The tests are small, so two processes of one thread beat one of two.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2
CUDA_TESTS := tests/kernels/test_cuda.py

# The CUDA tests go first: they compile every CPU kernel once, where the rest would each twice.
test test-all: $(READY)
	$(PYTEST) --dist worksteal $(CUDA_TESTS)
	$(PYTEST) --dist loadfile --no-loadscope-reorder --ignore $(CUDA_TESTS) $(if $(filter test-all,$@),--all)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
