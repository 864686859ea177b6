# Every target sets up what it needs. To use another Python: make test PYTHON=python3.12 VENV=.venv312
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-lowest test-bambi lint notebooks docs install-check data validate bench

$(BIN)/python:
	@$(PYTHON) -c "import sys; sys.version_info >= (3, 11) or sys.exit('marglik needs Python 3.11 or later; set PYTHON.')"
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.extra-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@

demo: $(VENV)/.core
	$(BIN)/marglik demo

test: $(VENV)/.extra-test
	$(BIN)/python $(PYTEST) -m "not slow"

# Some of them: make test-slow TESTS=tests/methods
test-slow: $(VENV)/.extra-test
	$(BIN)/python $(PYTEST) -m slow $(TESTS)

# In an environment of its own, with every dependency at its declared floor. Python 3.11.
test-lowest:
	$(MAKE) .venv-lowest/bin/python VENV=.venv-lowest
	.venv-lowest/bin/python .ci/lowest.py > .venv-lowest/floors.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/floors.txt --editable ".[test]"
	.venv-lowest/bin/python $(PYTEST) -m "not slow"

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Runs them without saving. To store fresh outputs: make notebooks SAVE=--save
notebooks: $(VENV)/.extra-notebooks
	$(BIN)/python notebooks/run.py $(SAVE)

# The site, in build/site. It shows the notebooks' stored outputs.
docs: $(VENV)/.extra-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/site

install-check: $(VENV)/.core
	$(BIN)/python .ci/install_check.py

# The public files that validate and bench use. Nothing else fetches them.
data: $(VENV)/.extra-data
	$(BIN)/marglik data

validate: $(VENV)/.extra-bench
	$(BIN)/python -m validation

bench: $(VENV)/.extra-bench
	$(BIN)/python -m validation.bench

# pymc-extras holds PyMC back a little, so it and Bambi go in only when the other tests are done. Python 3.12 or later.
BAMBI_TESTS := bambi distributions normalisation against_pymc loops
test-bambi: $(VENV)/.extra-test-bambi
	$(BIN)/python $(PYTEST) $(addprefix tests/pymc_bridge/test_,$(BAMBI_TESTS:=.py))
