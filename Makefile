PYTHON ?= python3
BIN := .venv/bin
CORE := .venv/core-installed
INSTALLED := .venv/installed
PEER := .venv-peer/installed

.PHONY: demo test lint bench bench-peer

demo: $(CORE)
	$(BIN)/mplnfa demo

test: $(INSTALLED)
	$(BIN)/pytest

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(CORE): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

# s3fs allows few versions of botocore. Unless it is told the matching boto3, pip tries every
# release of that and of moto, for many minutes.
$(INSTALLED): $(CORE)
	$(BIN)/pip install --quiet --editable ".[s3]"
	$(BIN)/pip install --quiet "boto3==$$($(BIN)/python -c 'import botocore; print(botocore.__version__)')"
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks.speed

# Optional: pyPLNmodels, in an environment of its own, for the benchmarks to compare with.
bench-peer: $(PEER)

$(PEER):
	$(PYTHON) -m venv .venv-peer
	.venv-peer/bin/pip install --quiet torch==2.13.0 "setuptools<81"
	.venv-peer/bin/pip install --quiet pyPLNmodels==1.0.10
	touch $@
