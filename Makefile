PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test docs

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fresh-env docs/api build/api
	@echo "API reference: build/api/index.html"

# torch goes in first, so that the package's version range finds it there and leaves it.
$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet torch==2.13.0
	touch $@

$(VENV)/.demo: pyproject.toml $(VENV)/.torch
	$(BIN)/pip install --quiet --editable ".[study]"
	touch $@

$(VENV)/.test: pyproject.toml $(VENV)/.torch
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

$(VENV)/.docs: pyproject.toml $(VENV)/.torch
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@
