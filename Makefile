PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test test-slow random-test lint docs benchmarks

demo: $(VENV)/installed
	$(VENV)/bin/ddot compare examples/sine-drift.toml

test: $(VENV)/installed-dev
	$(VENV)/bin/pytest -q -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/installed-dev
	$(VENV)/bin/pytest -q -n 2 -m slow

random-test: $(VENV)/installed-dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m tests.random_tester --count 10000 --workers 2

lint: $(VENV)/installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

docs: $(VENV)/installed-dev
	$(VENV)/bin/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site
	@echo "Open build/site/index.html"

benchmarks: $(VENV)/installed-dev
	$(VENV)/bin/python -m benchmarks

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/installed
