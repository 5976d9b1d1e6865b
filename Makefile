PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test lint benchmarks campaign install

demo: $(READY)
	$(BIN)/fleetreserve demo

# Most tests wait on sockets, so more workers than cores finish sooner. Many start the command, which
# would compile itself each time where bytecode is not kept.
test: $(READY)
	@$(BIN)/python -m compileall -q fleetreserve markets simulators drivers controller
	$(BIN)/pytest -q -n 4 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

benchmarks: $(READY)
	$(BIN)/python -m benchmarks

SEED ?= 1
MINUTES ?= 10
campaign: $(READY)
	$(BIN)/python -m tests.campaign --seed $(SEED) --minutes $(MINUTES)

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
