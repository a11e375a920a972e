PYTHON ?= python3
# Compiling every module doubles the set-up. Python compiles the few that are used, so it must be allowed to keep them.
PIP = .venv/bin/pip install --quiet --no-compile -c constraints.txt
unexport PYTHONDONTWRITEBYTECODE
# Which tests run. `make test SELECT=` runs all.
SELECT ?= not ci_only

.PHONY: install demo test lint system python

install: system .venv/installed

demo: install
	.venv/bin/midimatch demo

test: system .venv/installed-dev
	.venv/bin/pytest -m "$(SELECT)"

lint: .venv/installed-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# An environment that is there keeps its own Python.
python:
	@$(if $(wildcard .venv/installed),.venv/bin/python,$(PYTHON)) deploy/check-python.py

system: python
	@deploy/install-system.sh

.venv/installed: pyproject.toml constraints.txt | system
	[ -f $@ ] || $(PYTHON) -m venv .venv
	$(PIP) -e '.[local]'
	@touch $@

.venv/installed-dev: .venv/installed
	deploy/install-torch.sh .venv/bin/pip
	$(PIP) -e '.[dev]'
	@touch $@
