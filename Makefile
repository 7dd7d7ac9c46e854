PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test slow examples lint docs bench

demo: $(VENV)/.package
	$(BIN)/xmmda demo

# The matrices are small, so threads for linear algebra would only hinder the other worker.
test: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal --ignore tests/examples -m "not slow"

slow: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist worksteal --ignore tests/examples -m slow

examples: $(VENV)/.dev
	$(BIN)/pytest -n 2 tests/examples

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: $(VENV)/.peer
	$(BIN)/python -m benchmarks $(NAMES)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

# DAPPER's own requirements pin an old Jupyter, which its LETKF does not need.
$(VENV)/.peer: benchmarks/requirements.txt $(VENV)/.package
	$(BIN)/pip install --quiet --no-deps dapper==1.7.1
	$(BIN)/pip install --quiet --no-warn-conflicts --requirement $<
	touch $@
