PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: demo test lint docs wheel-check bench-setup

demo: $(VENV)/.train
	$(BIN)/torchpd train --out runs/demo --overwrite

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Builds the manual into build/site. A broken link or a malformed docstring is an error.
docs: $(VENV)/.docs
	$(BIN)/python docs/_site/build.py

# The wheel must work on its own, away from the checkout.
wheel-check: $(VENV)/.dev
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	$(BIN)/pip wheel -q --no-deps -w "$$folder" .; cd "$$folder"; \
	$(BIN)/pip install -q --no-deps --target site ./*.whl; \
	test "$$(ls site | grep -v dist-info | xargs)" = "bin torchpd"; \
	export PYTHONPATH="$$folder/site"; \
	site/bin/torchpd train --steps 5; \
	site/bin/torchpd reconstruct runs/denoise/result.png

bench-setup: $(VENV)/.bench
	$(BIN)/pip install --no-deps qpth

$(VENV)/.train $(VENV)/.dev $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -e ".[$*]"
	touch $@
