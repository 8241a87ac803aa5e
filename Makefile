PYTHON ?= $(if $(filter Windows_NT,$(OS)),python,python3)
VENV ?= .venv
TORCH ?= torch==2.13.0
# Looked up at each use, since the environment may not exist yet when this file is read.
BIN = $(VENV)/$(shell test -d "$(VENV)/Scripts" && echo Scripts || echo bin)
# Compiling only the modules that get imported, and keeping those, is far quicker than compiling all.
INSTALL = $(BIN)/python -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test docs

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fresh-env docs/api build/api
	@echo "API reference: build/api/index.html"

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

# The tested torch goes in first, and the package then leaves it. Where there is none, the package's range decides.
$(VENV)/.torch: | $(VENV)/pyvenv.cfg
	$(INSTALL) "$(TORCH)" || echo "Could not install $(TORCH), so pip will choose another version."
	touch $@

$(VENV)/.demo: pyproject.toml $(VENV)/.torch
	$(INSTALL) --editable ".[study,onnx]"
	touch $@

$(VENV)/.test: pyproject.toml $(VENV)/.torch
	$(INSTALL) --editable ".[dev]"
	touch $@

$(VENV)/.docs: pyproject.toml $(VENV)/.torch
	$(INSTALL) --editable ".[docs]"
	touch $@
