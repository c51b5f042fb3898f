PYTHON ?= python3
BIN := .venv/bin
# Extra arguments: for pytest, such as ARGS="-k index", or for the benchmark, such as ARGS="images".
ARGS ?=

.PHONY: test lint test-pg17 test-recipes demo bench accuracy paper

test: lint
	$(BIN)/pytest -n 2 $(ARGS)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The folder is opened to all because the server does not run as root.
test-pg17: .venv/dev.stamp
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; chmod 755 "$$folder"; \
	micromamba create --yes --quiet --prefix "$$folder/pg" --channel conda-forge postgresql=17 'pgvector>=0.8'; \
	CDR_PG_NO_SKIPS= CDR_PG_BIN="$$folder/pg/bin" \
		$(BIN)/pytest -n 2 tests/sql tests/upgrade/test_script.py tests/test_formats.py $(ARGS)

# These libraries need an older pgvector-python, so they go in a folder that only this run sees.
test-recipes: .venv/dev.stamp
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	$(BIN)/pip install --quiet --no-compile --target "$$folder" langchain-postgres vecs; \
	CDR_PG_RECIPES=1 PYTHONPATH="$$folder" $(BIN)/pytest tests/adapters/test_recipes.py $(ARGS)

demo: .venv/demo.stamp
	$(BIN)/cdr-pg demo

bench: .venv/bench.stamp
	$(BIN)/python -m benchmarks.run $(ARGS)

accuracy: .venv/bench.stamp
	$(BIN)/python -m benchmarks.accuracy

paper: .venv/bench.stamp
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.paper

.venv/%.stamp: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
