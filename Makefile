# Each target installs what it needs into $(VENV). Only Python 3.11+ and a C compiler must exist.

VENV ?= .venv
SYSTEM_PYTHON ?= python3
PYTHON := $(VENV)/bin/python
INSTALL := $(PYTHON) -m pip install --quiet --disable-pip-version-check
RUFF := "ruff==0.17.*" # it also lays out the signatures on the site
LINTERS := $(RUFF) "cython-lint==0.22.*" "mypy==2.5.*"
CYTHON := $(wildcard sagopt/_kernels/*.pyx sagopt/_kernels/*.pxi)
BUILD_INPUTS := pyproject.toml setup.py $(CYTHON) $(wildcard sagopt/_kernels/*.h)

# Debugging symbols only slow the compiler down.
export CFLAGS ?= -g0

.PHONY: demo install test lint docs notebooks test-notebooks test-browser race clean

# make demo DATA=file runs the race on a file in LIBSVM format.
demo: $(VENV)/.demo
	$(PYTHON) docs/examples/demo.py $(if $(DATA),"$(DATA)")

install: $(VENV)/.installed

# make test PYTEST_ARGS="-k losses" passes options to pytest. Each core runs tests, on one thread.
test: install
	OPENBLAS_NUM_THREADS=1 $(PYTHON) -m pytest -q -n auto --maxprocesses 8 $(PYTEST_ARGS)

lint: install $(VENV)/.linters
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	PATH="$(abspath $(VENV))/bin:$$PATH" cython-lint $(CYTHON)
	$(PYTHON) -m mypy

# The site reads the source without importing it, so nothing is compiled.
docs: $(VENV)/.docs
	$(PYTHON) docs/tools/build.py

notebooks: install
	$(PYTHON) docs/tools/notebooks.py build/notebooks

test-notebooks: install
	$(PYTHON) -m pytest -q tests/docs/in_jupyter.py

# Needs Chromium: the command `chromium`, or the path in CHROMIUM.
test-browser: install docs $(VENV)/.playwright
	$(PYTHON) -m pytest -q tests/docs/in_browser.py

# make race DATA=folder reruns the race on real data; see docs/performance.md.
# RACE_ARGS="--groups classic" passes options. adelie asks for NumPy 1, but works with 2.
race: install
	$(INSTALL) --editable ".[bench]"
	$(INSTALL) --no-deps adelie
	$(PYTHON) benchmarks/race.py $(if $(DATA),"$(DATA)") $(RACE_ARGS) \
		--plot build/race.png --curves build/curves.png

clean:
	rm -rf .venv build dist site sagopt.egg-info sagopt/_kernels/*.so

$(VENV)/pyvenv.cfg:
	$(SYSTEM_PYTHON) -m venv $(VENV)

$(VENV)/.demo: $(BUILD_INPUTS) | $(VENV)/pyvenv.cfg
	@echo "Installing sagopt and compiling its kernels. This takes a minute or two, once."
	$(INSTALL) --editable ".[sklearn]"
	touch $@

$(VENV)/.installed: $(BUILD_INPUTS) | $(VENV)/pyvenv.cfg
	@echo "Installing what the tests need, and compiling the kernels. This takes a few minutes, once."
	$(INSTALL) --editable ".[test]"
	touch $@ $(VENV)/.demo

$(VENV)/.docs: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) $(shell sed -n 's/^docs = //p' pyproject.toml | sed 's/[][]//g; s/, / /g') $(RUFF)
	touch $@

$(VENV)/.linters: Makefile | $(VENV)/pyvenv.cfg
	$(INSTALL) $(LINTERS)
	touch $@

$(VENV)/.playwright: | $(VENV)/pyvenv.cfg
	$(INSTALL) --no-compile "playwright>=1.45"
	touch $@

-include tests/checks.mk
