PYTHON ?= python3
BIN := .venv/bin
# Extra arguments: for pytest, such as ARGS="-k index", or for the benchmark, such as ARGS="images".
ARGS ?=
# eatmydata turns fsync off. Tests kill processes and never the machine, so they lose nothing by it.
PYTEST := OPENBLAS_NUM_THREADS=1 $(shell command -v eatmydata) $(BIN)/pytest
# The tests that a version of PostgreSQL can make a difference to.
SERVER_TESTS ?= tests/native tests/sql tests/upgrade/test_script.py tests/test_formats.py
SANITIZED_TESTS ?= tests/native/test_fuzz.py tests/native/test_ordinary_sql.py
SANITIZERS := -g -fsanitize=address,undefined -fno-sanitize-recover=all
EMBEDDED = $$($(BIN)/python -c \
	'from cdr_pg.store.embedded import binaries; print(binaries.stock_installation())')
# Starts a recipe with a folder that goes when it ends. The server, which is not root, may enter it.
SCRATCH = set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; chmod 755 "$$folder"
# Installs a fresh build of native/ from that folder, since objects suit only one server.
INSTALL_NATIVE = cp -R native "$$folder"; \
	$(MAKE) --silent --always-make -C "$$folder/native" install CC=cc

.PHONY: test lint test-on test-pg17 test-sanitized test-recipes demo bench accuracy paper

test: lint
	$(PYTEST) -n 2 --dist worksteal $(ARGS)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(MAKE) --silent -C native lint PG_CONFIG="$(EMBEDDED)/bin/pg_config"

# Any PostgreSQL that has pgvector and its headers. This installs cdr_native into it:
# make test-on PG_CONFIG=/usr/lib/postgresql/15/bin/pg_config
test-on: .venv/dev.stamp
	$(if $(PG_CONFIG),,$(error name the server's pg_config as PG_CONFIG))
	$(SCRATCH); $(INSTALL_NATIVE) PG_CONFIG="$(PG_CONFIG)" COPT=-Werror; \
	CDR_PG_NO_SKIPS= CDR_PG_BIN="$$("$(PG_CONFIG)" --bindir)" \
		$(PYTEST) -n 2 --dist worksteal $(SERVER_TESTS) $(ARGS)

test-pg17: .venv/dev.stamp
	$(SCRATCH); \
	micromamba create --yes --quiet --prefix "$$folder/pg" --channel conda-forge postgresql=17 'pgvector>=0.8'; \
	$(MAKE) test-on PG_CONFIG="$$folder/pg/bin/pg_config"

# The server itself is not instrumented, so a script has it load the sanitizer's runtime first.
# Reports go to its log.
test-sanitized: .venv/dev.stamp
	$(SCRATCH); cp -Rp "$(EMBEDDED)" "$$folder/pg"; bin="$$folder/pg/bin"; \
	$(INSTALL_NATIVE) PG_CONFIG="$$bin/pg_config" COPT="$(SANITIZERS)"; \
	mv "$$bin/postgres" "$$bin/postgres.real"; \
	install -m 666 /dev/null "$$folder/pg/log"; \
	printf '#!/bin/sh\nLD_PRELOAD="%s $$LD_PRELOAD" exec "$$0.real" "$$@" 2>> "%s"\n' \
		"$$(cc -print-file-name=libasan.so)" "$$folder/pg/log" > "$$bin/postgres"; \
	chmod 755 "$$bin/postgres"; \
	ASAN_OPTIONS=detect_leaks=0 CDR_PG_BIN="$$bin" $(PYTEST) $(SANITIZED_TESTS) $(ARGS) || failed=1; \
	! grep -a -A 20 -E 'ERROR: AddressSanitizer|runtime error:' "$$folder/pg/log" && test -z "$$failed"

# These libraries need an older pgvector-python, so they go in a folder that only this run sees.
test-recipes: .venv/dev.stamp
	$(SCRATCH); \
	$(BIN)/pip install --quiet --no-compile --target "$$folder" langchain-postgres vecs; \
	CDR_PG_RECIPES=1 PYTHONPATH="$$folder" $(PYTEST) tests/adapters/test_recipes.py $(ARGS)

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
	$(BIN)/pip install --quiet $(PIP_FLAGS) --editable '.[$*]'
	touch $@
