# Each target sets up the environment that it needs, in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo test test-slow test-lowest lint docs site bench

install: $(VENV)/.installed

demo: $(VENV)/.installed
	$(BIN)/statespace demo --out demo --overwrite

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile $(TESTS)

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -m slow $(TESTS)

# The quick tests, with each direct dependency at the lowest version that pyproject.toml allows.
# PyTensor gets a cache of its own, since two versions of Numba spoil one that they share.
test-lowest: export PYTENSOR_FLAGS = base_compiledir=$(CURDIR)/.venv-lowest/pytensor
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/pip install --quiet uv
	.venv-lowest/bin/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --editable '.[dev]'
	.venv-lowest/bin/pytest -n 2 --dist loadfile $(TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Runs the notebooks and every command in the manual, two pages at a time.
# For one page: make docs PAGES=docs/spread.md
# For the commands that are otherwise skipped: make docs FLAGS='--with "field data" --with hours'
docs: $(VENV)/.installed-dev
	$(BIN)/python -m tests.manual --jobs 2 $(PAGES) $(FLAGS)

# Builds the manual into site/. Any warning, such as a broken link, fails the build.
site: $(VENV)/.installed-site
	rm -rf site build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/site/pages . build/site/html
	mv build/site/html site

bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.samplers
	$(BIN)/python -m benchmarks.particle_filter
	$(BIN)/python -m benchmarks.reading

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("statespace needs Python 3.11 or later. Name one: make PYTHON=python3.12 ...")'
	@echo "Installing into $(VENV), which takes a few minutes."
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

$(VENV)/.installed-site: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[site]'
	touch $@
