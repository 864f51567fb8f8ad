PYTHON ?= python3
BIN := .venv/bin
SOURCES := $(sort $(shell find core tuner drivers runtime sim cli -type f -not -path '*/__pycache__/*'))

# A strict editable install links each file, so it is redone whenever the list of files changes.
INSTALLED := .venv/installed-$(firstword $(shell echo $(SOURCES) | cksum))
INSTALL := $(BIN)/python -m pip install --quiet --config-settings editable_mode=strict --editable
# Three workers for two cores, since many tests mostly wait for a plant in real time.
PYTEST := OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses 3 --dist worksteal
BENCH := PYTHONPATH=tests $(BIN)/python

.PHONY: demo test test-long lint bench soak pictures clean

demo: $(INSTALLED)
	$(BIN)/mimoloop demo

test: $(INSTALLED)-dev
	$(PYTEST) -m 'not long'

# What is slow or waits in real time, and the offline install, which downloads every dependency.
test-long: $(INSTALLED)-dev
	$(PYTEST) -m 'long and not alone'
	$(PYTEST) -m alone --numprocesses 0

lint: $(INSTALLED)-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Each is also a target of its own, such as bench-law. They want an idle machine, so no -j.
bench: bench-identification bench-health bench-tuning bench-speed bench-iae bench-feedforward bench-limits bench-structures bench-schedule bench-law bench-cycle bench-restart bench-commands bench-page bench-trend bench-simulation bench-methods

bench-%: $(INSTALLED)-dev
	$(BENCH) bench/$*.py

soak: $(INSTALLED)-dev
	$(BENCH) bench/soak.py --sabotage
	$(BENCH) bench/soak.py
	$(BENCH) bench/soak_sockets.py

pictures: $(INSTALLED)-dev
	$(BIN)/python docs/pictures.py

clean:
	rm -rf .venv build *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("mimoloop needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

$(INSTALLED): pyproject.toml | $(BIN)/python
	rm -f .venv/installed-*
	$(INSTALL) .
	touch $@

$(INSTALLED)-dev: pyproject.toml | $(BIN)/python
	rm -f .venv/installed-*
	$(INSTALL) '.[dev]'
	touch $(INSTALLED) $@
