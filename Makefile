PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# DeepMIMO holds NumPy back, so the tests against other libraries get an environment of their own.
INTEROP := $(VENV)-interop
TORCH ?= torch==2.13.0

.PHONY: demo test test-costly test-accuracy test-interop test-full lint docs bench figures

demo: $(VENV)/.installed
	@mkdir -p out
	$(BIN)/marc-jax solve --subcarriers 64 --delay-profile tdl-a --set delay_spread=1e-6 --repeat 3 --plot out/allocation.png

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

test-costly: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "costly and not slow"

test-accuracy: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal --optimised -m accuracy $(ARGS)

test-interop: $(INTEROP)/.installed-interop
	$(INTEROP)/bin/python -m pytest -q -rs --optimised -m "" tests/interop

test-full: test-interop $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal --optimised -m ""

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# From scratch, since a page that is not read again does not warn again.
docs: $(VENV)/.installed-docs
	rm -rf out/site
	$(BIN)/python -m sphinx -q --fail-on-warning --conf-dir docs/site docs out/site
	@echo "Open out/site/index.html"

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.run $(ARGS)

figures: $(VENV)/.installed
	$(BIN)/python -m experiments.paper $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# PINS holds extra requirements, such as PINS="jax==0.7.2 jaxlib==0.7.2".
$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e . $(PINS)
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev,cluster]' $(PINS)
	@touch $@

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[docs]' $(PINS)
	@touch $@

$(VENV)/.installed-bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[bench]' $(PINS)
	@touch $@

# PyTorch goes first, so that TORCH chooses its build.
$(INTEROP)/.installed-interop: pyproject.toml | $(BIN)/python
	$(BIN)/python -m venv $(INTEROP)
	$(INTEROP)/bin/python -m pip install -q $(TORCH)
	$(INTEROP)/bin/python -m pip install -q -e '.[dev,interop]' $(PINS)
	@touch $@
