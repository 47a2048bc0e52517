PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-oldest lint bench

demo: .venv/.has-test
	$(BIN)/diffopt demo

test: .venv/.has-test
	$(BIN)/pytest -q -n 2 --dist loadfile

# The same tests with the lowest version of each dependency that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n 's/^ *"\([a-z-]*\)>=\([0-9.]*\)",.*/\1==\2/p' pyproject.toml > .venv-oldest/pins.txt
	echo "pyparsing<3.3  # later ones warn about old Matplotlib and ezdxf" >> .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install --quiet -c .venv-oldest/pins.txt --editable ".[test]"
	.venv-oldest/bin/pytest -q -n 2 --dist loadfile

lint: .venv/.has-lint .venv/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The headline figures. docs/benchmarks.md lists the other benchmarks.
bench: .venv/.has-bench
	$(BIN)/python -m benchmarks.iteration_cost
	$(BIN)/python -m benchmarks.set_b
	$(BIN)/python -m benchmarks.set_a

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra of pyproject.toml.
.venv/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
