PYTHON ?= python3
CONFIG ?= configs/multi.yaml
BIN := .venv/bin
LOWEST ?= .venv-lowest
TESTS ?= tests

.PHONY: install run test test-all test-lowest lint docs bench corpus

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt torch==2.13.0
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

.venv/bench-installed: .venv/installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[bench]"
	touch $@

.venv/docs-installed: .venv/installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[docs]"
	touch $@

run: install
	$(BIN)/python -m sropinf_torch.train $(CONFIG)

test: install
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

test-all: install
	$(BIN)/python -m pytest -n 2 --dist loadfile

# Each lower bound in pyproject.toml becomes a pin. PyTorch alone stays at its tested version, since on Linux
# an older one is a CUDA build of several GB.
$(LOWEST)/installed: pyproject.toml
	test -x $(LOWEST)/bin/python || $(PYTHON) -m venv $(LOWEST)
	grep -oE '"[A-Za-z0-9_.-]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' | grep -vE '^(torch|hatchling)==' > $(LOWEST)/pins.txt
	grep '^torch==' constraints.txt >> $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet -c $(LOWEST)/pins.txt -e ".[dev]"
	touch $@

test-lowest: $(LOWEST)/installed
	$(LOWEST)/bin/python -m pytest -m "not slow" $(TESTS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs-installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict

bench: .venv/bench-installed
	$(BIN)/python -m benchmarks

corpus: install
	$(BIN)/python -m benchmarks corpus
