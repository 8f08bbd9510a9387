PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

# JAX's cache keeps what the tests and NUTS compile.
test test-slow: export JAX_COMPILATION_CACHE_DIR ?= $(abspath $(VENV))/compiled
test test-slow: export JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS = 0

.PHONY: demo test test-slow docs lint

demo: $(READY)
	$(BIN)/megpode demo

test: $(READY)
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(READY)
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m slow

# `make test-slow` leaves these behind too.
TUTORIALS := $(patsubst notebooks/%,build/tutorials/%,$(wildcard notebooks/*.ipynb))

build/tutorials/%.ipynb: notebooks/%.ipynb $(shell find megpode_ppl -name '*.py') | $(READY)
	mkdir -p $(@D)
	cp $< $@.part
	PATH="$(abspath $(BIN)):$$PATH" jupyter-nbconvert --to notebook --execute --output $(@F) $@.part

docs: $(READY) $(TUTORIALS)
	$(BIN)/mkdocs build

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@
