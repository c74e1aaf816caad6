PYTHON ?= python3
BIN := .venv/bin
export NIPYPE_NO_ET := 1

.PHONY: demo test test-slow lint docs

demo: .venv/installed
	$(BIN)/hhrf-demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2 -m "not slow"

# Many of these wait for SLURM, so a third process keeps two cores busy. A file's tests stay in one
# process, so that the studies which they share are fitted once.
test-slow: .venv/installed-dev
	$(BIN)/pytest -n 3 --dist loadfile -m slow

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/sphinx-build -W --keep-going -q docs docs/_build

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	touch $@

.venv/installed-dev: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile -e '.[dev]'
	touch $@ .venv/installed
