PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

export ORT_DISABLE_TELEMETRY := 1

.PHONY: help demo test test-slow test-upgrade test-windows test-systemd bundle check bench protos

help:
	@echo "make demo    three synthetic hospitals train a detector, which then runs live"
	@echo "make test    the tests; set NASION_TEST_DATA for those on real EEG (docs/data.md)"
	@echo "make test-slow  the tests that take minutes each"
	@echo "make test-upgrade  sites and coordinators of the last release, beside today's"
	@echo "make test-windows  the client as a Windows program, under Wine"
	@echo "make test-systemd  the units under a systemd of their own; needs root"
	@echo "make bundle PLATFORM=linux|windows [BEDSIDE=1]  an offline installer (docs/install.md)"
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

test-windows: $(READY)
	bash packaging/test-windows.sh $(BIN)/python $(VENV)/windows

test-systemd: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest tests/workstation/test_systemd.py

# A bundle is only downloaded, so its builder needs none of Nasion's packages.
$(VENV)/bundle:
	$(PYTHON) -m venv $@
	$@/bin/pip install --quiet --constraint constraints.txt packaging || { rm -r $@; false; }

bundle: $(VENV)/bundle
	$</bin/python packaging/bundle.py $(PLATFORM) $(if $(BEDSIDE),--bedside) \
		$(addprefix --extra=,$(EXTRAS)) $(addprefix --python=,$(FOR_PYTHON)) \
		$(addprefix --torch-index=,$(TORCH_INDEX))

check: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	for platform in win32 darwin; do \
		$(BIN)/mypy --config-file packaging/mypy-platforms.ini --platform $$platform \
			--cache-dir .mypy_cache/$$platform || exit 1; \
	done
	$(BIN)/lint-imports
	$(BIN)/python protos/generate.py --check

# Flower pins older versions of protobuf and typer, so it gets an environment of its own.
$(VENV)/flower: | $(READY)
	$(PYTHON) -m venv $@
	$@/bin/pip install --quiet flwr==1.42.0 || { rm -r $@; false; }

# One that exits with an error fails the whole, but only after the others have run.
bench: $(READY) $(VENV)/flower
	status=0; \
	for name in features long_recording split_steps secure_sum live scale review_page archive; do \
		$(BIN)/python benchmarks/$$name.py || status=1; \
	done; \
	$(BIN)/python benchmarks/rounds.py --flower $(VENV)/flower && exit $$status

protos: $(READY)
	$(BIN)/python protos/generate.py
