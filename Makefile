PYTHON ?= python3
BIN := .venv/bin
# On busy cores, BLAS threads make the fits of races many times slower. The command line sets this itself.
export OPENBLAS_NUM_THREADS ?= 1
# Many tests mostly wait, so four keep two cores busy.
PYTEST := $(BIN)/pytest --numprocesses 4 --dist worksteal

.PHONY: demo test test-quick test-kafka test-upgrade releases lint options check-package check-deploy pipeline reproduce calibrate chaos bench field soak bytecode

demo: .venv/installed
	$(BIN)/shiftwatch demo

test: bytecode
	$(PYTEST) $(if $(QUICK),-m 'not (long or upgrade or package)')

test-quick: bytecode
	$(PYTEST) --ignore tests/e2e -m 'not (slow or kafka or upgrade or package)'

test-kafka: bytecode
	TEST_BROKER=apache $(PYTEST) -m 'kafka and not upgrade'

# One process for each release, since each must compile its own kernels.
test-upgrade: bytecode
	QUICK=$(QUICK) $(BIN)/pytest --numprocesses 3 --dist loadgroup -m upgrade $(if $(FROM),-k $(FROM))

# Installs and compiles the releases ahead of test-upgrade, which otherwise does that itself.
releases: .venv/dev-packages
	$(BIN)/python -m benchmarks.harness.releases $(FROM)

# mypy and import-linter need the four folders laid out as they are installed.
lint: .venv/dev-packages
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/lint && mkdir -p build/lint && cp -r api build/lint/shiftwatch
	cp -r core connectors monitor build/lint/shiftwatch/
	cd build/lint && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p shiftwatch
	cd build/lint && PYTHONPATH=. ../../$(BIN)/lint-imports --config ../../pyproject.toml --no-cache

options: .venv/dev-packages
	$(BIN)/python docs/write_options.py

check-package: .venv/installed-dev
	$(BIN)/pytest -m package

check-deploy: .venv/installed
	$(BIN)/python -m benchmarks.deployment

pipeline: .venv/installed
	$(BIN)/python -m benchmarks.pipeline

reproduce calibrate chaos bench soak: bytecode
	$(BIN)/python -m benchmarks.$@ $(if $(QUICK),--quick) $(if $(MERGED),--merged) $(if $(SEED),--seed $(SEED))

field: .venv/installed
	$(BIN)/python -m benchmarks.field $(DATA)

# The tests start hundreds of processes. Where Python may not write bytecode, each would compile the source again.
bytecode: .venv/installed-dev
	@$(BIN)/python -m compileall -q api core connectors monitor

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Shiftwatch needs Python 3.11 or later; try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	$(BIN)/shiftwatch compile
	touch $@

.venv/dev-packages: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

.venv/installed-dev: .venv/dev-packages
	$(BIN)/shiftwatch compile
	touch $@ .venv/installed
