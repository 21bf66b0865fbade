PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo test test-data test-cluster test-wheel test-slow lint bench bench-scale

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/gadray submit jobs/window_sweep.yaml

test: install
	$(BIN)/pytest -q

# Needs the real cohorts: see docs/development.md.
test-data: install
	$(BIN)/pytest -q -m realdata

# Needs root, and Debian's slurmctld, slurmd, slurm-client, munge, iproute2 and strace.
test-cluster: install
	$(BIN)/pytest -q -m cluster

test-wheel: install
	tests/tools/try-wheel

test-slow: install
	$(BIN)/pytest -q -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install
	$(BIN)/python -m benchmarks

bench-scale: install
	$(BIN)/python -m benchmarks.scale
