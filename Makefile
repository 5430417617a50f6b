# `make demo` and `make test` do their own set-up. They need Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL ?= $(BIN)/python -m pip install --quiet --no-compile

# Few of the installed modules are ever imported, so pip compiles none and Python keeps those that are.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo kernels test test-lowest test-s3 seaweedfs lint bench docs topics

demo: $(VENV)/.demo
	$(BIN)/python examples/photograph.py

kernels: $(VENV)/.test
	$(BIN)/python -m dkmeans compile

test: kernels
	$(BIN)/python -m pytest -n 3 --dist loadfile --no-loadscope-reorder

# The same tests, with the lowest version of each dependency that pyproject.toml allows.
test-lowest: .venv-lowest/.lowest
	$(MAKE) --old-file=.venv-lowest/.test VENV=.venv-lowest test

.venv-lowest/.lowest: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet uv
	.venv-lowest/bin/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --editable '.[test]'
	touch $@

# The tests on a real S3 server. Once that is installed, `make test` runs them too.
test-s3: $(VENV)/.test seaweedfs
	$(BIN)/python -m pytest tests/cluster/test_seaweed.py

# DKMEANS_WEED may name a copy of the program that is installed elsewhere.
seaweedfs: $(if $(DKMEANS_WEED),,.seaweedfs/bin/weed)

.seaweedfs/bin/weed:
	@command -v micromamba >/dev/null || { \
	    echo "SeaweedFS is installed from conda-forge by micromamba, which is not on the PATH."; \
	    echo "Install micromamba, or install SeaweedFS yourself and name its program in DKMEANS_WEED."; \
	    exit 1; } >&2
	micromamba create --yes --quiet --prefix "$(CURDIR)/.seaweedfs" --override-channels --channel conda-forge 'seaweedfs>=4.18'

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# The peers hold back some of our dependencies, so they get an environment of their own.
bench: seaweedfs
	$(MAKE) VENV=.venv-bench .venv-bench/.bench
	.venv-bench/bin/python -m benchmarks $(ARGS)

# This notebook downloads a model and needs PyTorch, so it has an environment of its own, and no test runs it.
topics:
	$(MAKE) VENV=.venv-topics .venv-topics/.topics
	.venv-topics/bin/jupyter execute --inplace notebooks/7-topics.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade pip

# Each of these files marks one extra of pyproject.toml as installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	touch $@
