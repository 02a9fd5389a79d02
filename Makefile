# Each target makes its own virtual environment in .venv on first use.
PYTHON ?= python3
BIN := .venv/bin
AVX2 := NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx2,+avx,+fma,+bmi2,+sse4.2

export OPENBLAS_NUM_THREADS := 1
# Packages are installed without bytecode, so let Python cache it as they are used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-targets lint bench gallery

demo: .venv/runtime
	$(BIN)/bandflow demo

test: .venv/dev
	$(BIN)/pytest -q -n auto

# The kernel tests again, compiled for other CPUs.
test-targets: .venv/dev
	NUMBA_CPU_NAME=generic $(BIN)/pytest -q -n auto -m kernels tests
	if grep -qs avx2 /proc/cpuinfo; then $(AVX2) $(BIN)/pytest -q -n auto -m kernels tests; fi

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/dev
	$(BIN)/python -m tools.bench $(SECTIONS)

gallery: .venv/dev
	$(BIN)/python -m tools.gallery

.venv/runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	touch $@ .venv/runtime

$(BIN)/python:
	$(PYTHON) -m venv .venv
