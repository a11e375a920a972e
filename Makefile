PYTHON ?= python3
PIP = .venv/bin/pip install --quiet -c constraints.txt

.PHONY: install demo test lint system

install: system .venv/installed

demo: install
	.venv/bin/midimatch demo

test: system .venv/installed-dev
	.venv/bin/pytest

lint: .venv/installed-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

system:
	@deploy/install-system.sh

.venv/installed: pyproject.toml constraints.txt | system
	$(PYTHON) -m venv .venv
	$(PIP) -e .
	@touch $@

.venv/installed-dev: .venv/installed
	$(PIP) -e '.[dev]'
	@touch $@
