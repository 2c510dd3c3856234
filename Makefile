PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

# Setup compiles no bytecode, so each import must be free to keep its own.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo test test-all lint

setup: $(READY)

$(READY): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile -r requirements-dev.txt
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

demo: $(READY)
	$(BIN)/gputensor demo

# The tests are small, so two processes of one thread beat one of two.
test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile

test-all: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile --all

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
