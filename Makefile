PYTHON ?= python3
BIN := .venv/bin
NODE_SDKS := tests/sdks/node
VALKEY := valkey-server=9.0.3
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable

.PHONY: demo test lint bench

demo: .venv/runtime
	$(BIN)/sendgate demo $(ARGS)

test: .venv/dev .venv/valkey $(NODE_SDKS)/node_modules
	$(BIN)/pytest --numprocesses 3 --dist worksteal $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/dev .venv/valkey
	$(BIN)/python -m benchmarks.throughput $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/runtime: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[dev]'
	touch $@ .venv/runtime

.venv/valkey: | $(BIN)/pip
	@if conda=$$(command -v micromamba || command -v mamba || command -v conda); then \
	"$$conda" create --quiet --yes --prefix "$(abspath $@)" --override-channels --channel conda-forge $(VALKEY); \
	else echo "Without micromamba or conda, the tests use valkey-server or redis-server from PATH, or are skipped."; fi

$(NODE_SDKS)/node_modules: $(NODE_SDKS)/package.json
	@if command -v npm >/dev/null; then npm install --silent --prefix $(NODE_SDKS) && touch $@; \
	else echo "npm is not installed, so the tests of the Node SDKs will be skipped."; fi
