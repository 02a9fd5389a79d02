# Each target makes its own virtual environment in .venv on first use.
PYTHON ?= python3
BIN := .venv/bin
AVX2 := NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx2,+avx,+fma,+bmi2,+sse4.2
KERNEL_TESTS := $(BIN)/pytest -q tests/flow/backend/native/loop tests/flow/backend/native/test_kernels.py tests/flow/backend/native/convolution/test_long_filters.py tests/flow/passes/test_optimizer.py \
	tests/flow/test_every_block_at_random.py::test_the_stream_and_the_interpreter_match_the_reference \
	tests/flow/test_random_graphs.py::test_long_runs_with_channels_and_workers_stay_inside_their_buffers

export OPENBLAS_NUM_THREADS := 1
# Packages are installed without bytecode, so let Python cache it as they are used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-pairs test-slow test-export test-torch test-targets test-generic test-avx2 test-lowest test-foreign lint bench gallery notebook reference

demo: .venv/runtime
	$(BIN)/bandflow demo

test: .venv/dev
	$(BIN)/pytest -q -n auto --dist worksteal

# Every block through every consumer of graphs, the costly consumers included.
test-pairs: .venv/dev
	BANDFLOW_TEST_SCALE=2 $(BIN)/pytest -q tests/test_all_pairs.py

# The tests that take seconds each.
test-slow: .venv/dev
	BANDFLOW_TEST_SCALE=2 $(BIN)/pytest -q -m slow

# Exported C at full size: every bank, more random graphs and their mutants, and the Arm runs.
test-export: .venv/dev
	BANDFLOW_TEST_SCALE=3 $(BIN)/pytest -q tests/flow/backend/c \
		tests/flow/test_every_block_at_random.py -k "backend or exported_c"

# The PyTorch back end, with its page of the manual and its example.
test-torch: .venv/torch
	$(BIN)/pytest -q tests/flow/backend/torch

# The kernel tests again, compiled for other CPUs.
test-targets: test-generic test-avx2

test-generic: .venv/dev
	NUMBA_CPU_NAME=generic $(KERNEL_TESTS)

test-avx2: .venv/dev
	if grep -qs avx2 /proc/cpuinfo; then $(AVX2) $(KERNEL_TESTS); fi

# The demo and a few tests, with the oldest dependencies that pyproject.toml allows.
test-lowest: .venv/dev
	PATH="$$PATH:$(abspath $(BIN))" tools/machines.sh lowest

# The demo and the kernel tests on Windows under wine and on Arm under qemu; the script says what they need.
test-foreign: .venv/dev
	PATH="$$PATH:$(abspath $(BIN))" tools/machines.sh windows
	PATH="$$PATH:$(abspath $(BIN))" tools/machines.sh arm

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/dev
	$(BIN)/python -m tools.bench $(SECTIONS)

gallery: .venv/dev
	$(BIN)/python -m tools.gallery

notebook: .venv/dev
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m tools.gallery.notebook

reference: .venv/dev
	$(BIN)/python -m tools.manual

.venv/runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	touch $@ .venv/runtime

.venv/torch: .venv/dev
	$(BIN)/python -m pip install --quiet --no-compile torch==2.13.0 onnx onnxscript onnxruntime
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv
