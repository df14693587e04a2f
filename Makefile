PYTHON ?= python3
CONFIG ?= configs/multi.yaml
BIN := .venv/bin

.PHONY: install run test test-all lint bench corpus

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt torch==2.13.0
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

.venv/bench-installed: .venv/installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[bench]"
	touch $@

run: install
	$(BIN)/python -m sropinf_torch.train $(CONFIG)

test: install
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

test-all: install
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/bench-installed
	$(BIN)/python -m benchmarks

corpus: install
	$(BIN)/python -m benchmarks corpus
