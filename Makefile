PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --no-warn-conflicts

# Setup compiles no bytecode, so each import must be free to keep its own.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo kernels test test-slow test-cuda test-all test-gpu-image lint bench

setup: $(READY)

# torch unpacks while the others download. The last step adds what torch and gputensor need.
$(READY): pyproject.toml setup.py requirements-dev.txt
	$(PYTHON) -m venv .venv
	grep -v '^torch=' requirements-dev.txt > .venv/others.txt
	$(INSTALL) --no-deps $$(grep '^torch=' requirements-dev.txt) & torch=$$!; \
		$(INSTALL) -r .venv/others.txt && wait $$torch
	$(INSTALL) --no-build-isolation --editable .
	touch $@

demo: $(READY)
	$(BIN)/gputensor demo

# The tests are small, so two processes of one thread beat one of two.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2
BY_FILE := --dist loadfile --no-loadscope-reorder
# These run the compiled CUDA kernels on the mock GPU, which needs a C compiler.
CUDA_TESTS := tests/kernels/test_cuda.py tests/kernels/test_real_input.py
OTHER_TESTS := $(addprefix --ignore ,$(CUDA_TESTS))

# This compiles each CPU kernel once, where the two processes of the tests would each compile all.
kernels: $(READY)
	CUDA_VISIBLE_DEVICES= $(BIN)/gputensor doctor --compile

test: kernels
	$(PYTEST) $(BY_FILE) $(OTHER_TESTS)

test-slow: $(READY)
	$(PYTEST) --slow $(BY_FILE) $(OTHER_TESTS)

# The jobs on real input come second, so that they find their kernels compiled.
define run_cuda_tests
$(PYTEST) --dist worksteal $(firstword $(CUDA_TESTS))
$(PYTEST) --all $(lastword $(CUDA_TESTS))
endef

test-cuda: $(READY)
	$(run_cuda_tests)

test-all: test test-cuda test-slow

# GPU machines come with a newer Python and NumPy than .venv may have, and get the extra `cuda`.
# The kernels, real jobs and the arithmetic of dates run with those too. Python and torch are
# conda-forge's.
IMAGE := .venv-gpu-image

$(IMAGE)/.ready: pyproject.toml
	rm -rf $(IMAGE)
	micromamba create --yes --quiet --prefix $(CURDIR)/$(IMAGE) --channel conda-forge \
		python=3.12 'pytorch=2.13=cpu_generic*' pip
	$(IMAGE)/bin/python -m pip install --quiet --no-compile --editable '.[cuda,holidays]' 'numpy>=2.5' \
		'cuda-toolkit[nvcc]==13.*' hypothesis pandas pytest pytest-xdist
	touch $@

test-gpu-image: BIN := $(IMAGE)/bin
test-gpu-image: $(IMAGE)/.ready
	$(run_cuda_tests)
	$(PYTEST) tests/gputensor/test_holidays.py

# BENCH holds the options of `python -m bench speed tables`: where the data and the peers are.
bench: $(READY)
	$(BIN)/python -m bench speed tables $(BENCH)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
