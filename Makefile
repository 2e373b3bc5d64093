PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= dev
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -q -n auto --dist loadfile --no-loadscope-reorder --max-worker-restart 0

.PHONY: test test-slow test-scripts test-all test-core docs demo benchmark

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[$(EXTRAS)]'
	touch $@

test: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(PYTEST) -m "not slow and not long"

test-slow: $(VENV)/.installed
	$(PYTEST) -m "slow and not long"

# Most of these are in one file, so they are dealt out by test.
test-scripts: $(VENV)/.installed
	$(PYTEST) --dist load -m long tests/scripts

test-all: test test-slow
	$(PYTEST) -m long

# With XLA_FLAGS set, even to nothing, the tests compile as they would for a user.
test-core: $(VENV)/.installed
	XLA_FLAGS="$$XLA_FLAGS" $(PYTEST) -m core

docs: $(VENV)/.installed
	$(BIN)/mkdocs build

# It installs only what a user needs, and takes the tests' environment if that is there.
$(BIN)/fcdr:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .

demo: $(BIN)/fcdr
	mkdir -p out
	$(BIN)/fcdr sweep experiments/problems/paper2.toml --vary order=0.05:0.95:256 --ts 1 \
		--out out/demo.nc --out out/demo.csv --plot out/demo.png

benchmark: $(VENV)/.installed
	$(BIN)/python -m experiments.benchmark
