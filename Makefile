PYTHON ?= python3
BIN := .venv/bin

# Containers often set it, and the tests start Python hundreds of times.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-slow test-versions lint lab agent package bench

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/airlease demo $(DEMO)

# Twice the cores of a small machine, since many tests wait for epochs to pass.
test: install
	$(BIN)/pytest --numprocesses 4 --dist worksteal -m 'not slow'

test-slow: install
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m slow

test-versions: install
	tests/versions

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lab: install agent
	tests/lab/run
	tests/lab/run gateway
	tests/lab/run systemd

agent: install
	$(BIN)/python deploy/build_agent.py dist/airlease-agent.pyz

ifdef FEED_KEYS
package: install
	$(BIN)/python deploy/build_package.py dist --feed-keys "$(FEED_KEYS)"
else
package:
	$(PYTHON) deploy/build_package.py dist
endif

bench: install agent
	$(BIN)/python -m benchmarks
