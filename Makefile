PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

export ORT_DISABLE_TELEMETRY := 1

.PHONY: help demo test test-slow test-upgrade check bench protos

help:
	@echo "make demo    three synthetic hospitals train a detector, which then runs live"
	@echo "make test    the tests; set NASION_TEST_DATA for those on real EEG (docs/data.md)"
	@echo "make test-slow  the tests that take minutes each"
	@echo "make test-upgrade  sites and coordinators of the last release, beside today's"
	@echo "make check   lint, types, import layers and generated stubs"
	@echo "make bench   speed and memory, beside peers"
	@echo "make protos  generate the stubs from protos/*.proto"

# torch comes first and alone, so that no other package chooses its build.
$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt torch==2.13.0
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[cluster,test,dev]'
	touch $@

demo: $(READY)
	$(BIN)/nasion demo

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m "not slow"

test-slow: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -m slow

test-upgrade: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest tests/release/test_upgrade.py

check: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python protos/generate.py --check

# Flower pins older versions of protobuf and typer, so it gets an environment of its own.
$(VENV)/flower: | $(READY)
	$(PYTHON) -m venv $@
	$@/bin/pip install --quiet flwr==1.42.0 || { rm -r $@; false; }

# One that exits with an error fails the whole, but only after the others have run.
bench: $(READY) $(VENV)/flower
	status=0; \
	for name in features long_recording split_steps secure_sum live scale; do \
		$(BIN)/python benchmarks/$$name.py || status=1; \
	done; \
	$(BIN)/python benchmarks/rounds.py --flower $(VENV)/flower && exit $$status

protos: $(READY)
	$(BIN)/python protos/generate.py
