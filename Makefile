PYTHON ?= python3
BIN := .venv/bin
NODE_SDKS := tests/sdks/node
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable

.PHONY: demo test lint bench

demo: .venv/runtime
	$(BIN)/sendgate demo $(ARGS)

test: .venv/dev $(NODE_SDKS)/node_modules
	$(BIN)/pytest --numprocesses 3 --dist worksteal $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/dev
	$(BIN)/python -m benchmarks.throughput $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/runtime: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[dev]'
	touch $@ .venv/runtime

$(NODE_SDKS)/node_modules: $(NODE_SDKS)/package.json
	@if command -v npm >/dev/null; then npm install --silent --prefix $(NODE_SDKS) && touch $@; \
	else echo "npm is not installed, so the tests of the Node SDKs will be skipped."; fi
