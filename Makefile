PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all test-quick test-internals test-oldest lint docs bench

demo: $(VENV)/.has-test
	$(BIN)/diffopt demo

# XLA's optimiser doubles the time of compiling, and only the slow tests run long enough to repay it.
test: $(VENV)/.has-test
	JAX_DISABLE_MOST_OPTIMIZATIONS=1 $(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

# With the slow ones, and compiled as users compile.
test-all: $(VENV)/.has-test
	$(BIN)/pytest -q -n 2 --dist loadfile

test-quick: $(VENV)/.has-test
	$(BIN)/pytest -q -n 2 --dist loadfile @tests/quick.txt

# Those that meet JAX's internals, for a second version of JAX.
test-internals: $(VENV)/.has-test
	$(BIN)/pytest -q -n 2 --dist loadfile \
		tests/_tracing tests/_optimality tests/solvers/test_interior_point.py \
		tests/models/nozzle/test_gradient.py

# All tests with the lowest version of each dependency that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n 's/^ *"\([a-z-]*\)>=\([0-9.]*\)",.*/\1==\2/p' pyproject.toml > .venv-oldest/pins.txt
	echo "pyparsing<3.3  # later ones warn about old Matplotlib and ezdxf" >> .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install --quiet -c .venv-oldest/pins.txt --editable ".[test]"
	.venv-oldest/bin/pytest -q -n 2 --dist loadfile

lint: $(VENV)/.has-lint $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# It fails on a broken link. Search needs a server: python -m http.server -d site
docs: $(VENV)/.has-docs
	$(BIN)/python docs/build.py

# The headline figures. docs/benchmarks.md lists the other benchmarks.
bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.iteration_cost
	$(BIN)/python -m benchmarks.set_b
	$(BIN)/python -m benchmarks.set_a

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
