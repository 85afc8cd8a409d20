PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= build/lowest
TESTS ?= -n auto

.PHONY: demo test test-lowest sanitize bench reproduce clean

demo: $(VENV)/.installed
	$(BIN)/snis demo -o demo

# The tests start Python often, and have a worker on each core.
test: export PYTHONDONTWRITEBYTECODE =
test: export OPENBLAS_NUM_THREADS = 1
test: $(VENV)/.installed-test
	$(BIN)/python -m snis_cli.native.build
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pytest -q -n auto

# The dependencies and the extras that users install, each at the lowest version that is declared.
test-lowest: $(LOWEST)/.installed
	PATH="$(abspath $(LOWEST)/bin):$$PATH" $(LOWEST)/bin/pytest -q $(TESTS)

# Python itself is not instrumented, so gcc's runtime is loaded before it, and its leaks are not counted.
sanitize: export SNIS_NATIVE_DIR = build/sanitize
sanitize: $(VENV)/.installed-test
	CC=gcc $(BIN)/python -m snis_cli.native.build -O1 -g -fno-sanitize-recover=all \
		-fsanitize=address,undefined,float-cast-overflow
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so.6)" \
		ASAN_OPTIONS=detect_leaks=0 $(BIN)/pytest -q --capture=sys tests/native

bench: $(VENV)/.installed-bench
	$(BIN)/python -m snis_cli.native.build
	$(BIN)/python -m benchmarks.speed $(DATA) $(FLAGS)

reproduce: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.reproduce $(DATA) $(FLAGS)

clean:
	rm -rf $(VENV) demo build dist snis_cli/native/_*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n '/^dependencies/,/^bench/p' $< | grep -o '"[^"]*>=[^"]*"' \
		| sed 's/"//g; s/\[.*\]//; s/>=/==/' > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/constraints.txt --editable ".[test]"
	touch $@

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
