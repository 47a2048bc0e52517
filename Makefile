PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: demo test test-slow test-all test-quick test-internals test-oldest lint lint-here docs bench

demo: $(VENV)/.has-test
	$(BIN)/diffopt demo

# XLA's optimiser doubles the time of compiling, and only the slow tests run long enough to repay it.
test: $(VENV)/.has-test
	JAX_DISABLE_MOST_OPTIMIZATIONS=1 $(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow

# Both kinds, and all compiled as users compile.
test-all: $(VENV)/.has-test
	$(PYTEST)

test-quick: $(VENV)/.has-test
	$(PYTEST) @tests/quick.txt

# Those that meet JAX's internals, for a second version of JAX. Only the first meet its optimiser.
test-internals: $(VENV)/.has-test
	$(PYTEST) -m "not slow" tests/_tracing/test_one_kernel.py tests/_tracing/test_steady.py \
		tests/_tracing/test_tapes.py tests/models/nozzle/test_gradient.py
	JAX_DISABLE_MOST_OPTIMIZATIONS=1 $(PYTEST) tests/_lifted tests/_solve/test_derivatives.py \
		$(filter-out %one_kernel.py %steady.py %tapes.py,$(wildcard tests/_tracing/test_*.py))

# All tests with the lowest version of each dependency that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n 's/^ *"\([a-z-]*\)>=\([0-9.]*\)",.*/\1==\2/p' pyproject.toml > .venv-oldest/pins.txt
	echo "pyparsing<3.3  # later ones warn about old Matplotlib and ezdxf" >> .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install --quiet -c .venv-oldest/pins.txt --editable ".[test]"
	.venv-oldest/bin/pytest -q -n 2 --dist worksteal

# In an environment of its own, since it holds NumPy back.
lint:
	$(MAKE) --no-print-directory lint-here VENV=$(VENV)-lint

lint-here: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# It fails on a broken link. Search needs a server: python -m http.server -d site
docs: $(VENV)/.has-docs
	$(BIN)/python docs/build.py

# The headline figures; it fails if one misses its floor. docs/benchmarks.md lists the others.
bench: $(VENV)/.has-bench
	missed=; for name in iteration_cost first_r_solve batches bounded set_b set_a conic_peers; do \
		$(BIN)/python -m benchmarks.$$name || missed="$$missed $$name"; \
	done; test -z "$$missed" || { echo "Failed:$$missed"; exit 1; }

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
