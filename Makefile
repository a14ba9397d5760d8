PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-slow lint bench lock

install: .venv/installed

.venv/installed: pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint requirements.lock --editable '.[dev,dask,ocpp]'
	touch $@

demo: install
	$(BIN)/evagg demo

# Many tests start evagg afresh, and so gain from bytecode. Reordered, the longest files would come last.
test: install
	$(BIN)/python -m compileall -q evagg_chargers evagg_cli evagg_core flows tasks
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

test-slow: install
	$(BIN)/pytest -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install
	$(BIN)/python -m pip install --quiet --constraint requirements.lock --editable '.[bench]'
	$(BIN)/python -m benchmarks

lock:
	uv pip compile pyproject.toml --extra dev --extra dask --extra ocpp --universal --python-version 3.11 \
		--no-emit-package setuptools --no-header --no-annotate --quiet --output-file requirements.lock
