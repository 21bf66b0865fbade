PYTHON ?= python$(shell cat .python-version)
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q
INSTALLED := .venv/.installed

# Some images set this, and every process then compiles what it imports anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-data test-cluster test-wheel test-slow test-oldest test-ray test-windows rates papers lint docs bench bench-scale scoreboard

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	@# The tests' peer for decision curves is plain Python, but declares that it ends at Python 3.13.
	$(BIN)/python -m pip install --quiet --no-deps --ignore-requires-python dcurves==1.1.7
	@# pip would do this on one core. Some packages hold files that are not meant to compile.
	$(BIN)/python -m compileall -qq -j0 .venv/lib gadray 2>/dev/null || true
	touch $@

demo: install
	$(BIN)/gadray submit jobs/window_sweep.yaml

test: install
	$(PYTEST) -n 2 --dist loadgroup

# Needs the real cohorts: see CONTRIBUTING.md.
test-data: install
	$(PYTEST) -n 2 --dist loadgroup -m realdata

# Needs root, and Debian's slurmctld, slurmd, slurm-client, munge, iproute2 and strace.
test-cluster: install
	$(PYTEST) -n 2 --dist loadgroup -m cluster

test-wheel:
	tests/tools/try-wheel

test-slow: install
	$(PYTEST) -m slow

test-oldest:
	tests/tools/try-oldest

# Needs what test-cluster does.
test-ray: install
	tests/tools/try-ray-releases 2.60 2.59

# Needs root, micromamba and Debian. The first call installs Wine and about 3 GB.
test-windows:
	tests/tools/try-windows

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build

bench: install
	$(BIN)/python -m benchmarks

bench-scale: install
	$(BIN)/python -m benchmarks.scale

# Needs the real cohorts, as test-data does.
scoreboard: install
	$(BIN)/python -m benchmarks.scoreboard $(or $(GADRAY_TEST_DATA),../shared/data)

# Rewrites docs/papers.md, from the real cohorts. It resumes where it was stopped.
papers: install
	$(BIN)/python -m benchmarks.papers $(or $(GADRAY_TEST_DATA),../shared/data)

# Rewrites docs/error-rates.md. It resumes where it was stopped.
rates: install
	$(BIN)/python -m benchmarks.error_rates
