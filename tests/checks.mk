# Checks that need a build or an environment of their own, each made under build/.
# The Makefile includes this file. TESTS="..." passes paths and options to pytest.
OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= $(SYSTEM_PYTHON)
TESTS ?=
VERSIONS = import sys, numpy, scipy; print(sys.version, numpy.__version__, scipy.__version__)
OLDEST_PINS = $(shell sed -n 's/^dependencies = //p' pyproject.toml | tr -d '][",' | sed 's/>=/==/g')
SANITIZERS = -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all
SANITIZED_TESTS = tests/input tests/test_state.py tests/problem/test_hard_problems.py \
	tests/kernels tests/solvers tests/run/test_choose.py tests/run/test_paths.py tests/linalg \
	tests/design tests/datafit
CLANG_TESTS = tests/kernels/test_vectors.py tests/kernels/test_products.py tests/test_minimize.py

.PHONY: test-clang sanitize test-oldest test-newest test-huge fuzz state-fixtures

# Copy the project, without what was built from it, to the directory $(1).
define copy_project
	rm -rf $(1) && mkdir -p $(1)
	git ls-files -co --exclude-standard | tar -cf - --ignore-failed-read -T - | tar -xf - -C $(1)
endef

# Test in the directory $(1), on the Python $(2), with the pins $(3). The optional packages come in
# the newest versions that go with those.
define test_with
	$(call copy_project,$(1))
	$(2) -m venv $(1)/.venv
	cd $(1) && .venv/bin/python -m pip install --quiet --no-compile --editable ".[test]" $(3)
	cd $(1) && .venv/bin/python -c "$(VERSIONS)" && .venv/bin/python -m pytest -q $(TESTS)
endef

# Needs GCC on Linux. Python's own flags include -fwrapv, which would hide signed overflow.
# Python is not built with the sanitizers, so they are preloaded, and its leaks are ignored.
sanitize: install
	$(call copy_project,build/sanitize)
	$(PYTHON) -c "import Cython, setuptools" 2>/dev/null || $(INSTALL) Cython setuptools
	cd build/sanitize && CFLAGS="-g1 -fno-wrapv $(SANITIZERS)" LDFLAGS="$(SANITIZERS)" \
		$(abspath $(PYTHON)) setup.py -q build_ext --inplace
	cd build/sanitize && PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		$(abspath $(PYTHON)) -m pytest -q --capture=sys $(or $(TESTS),$(SANITIZED_TESTS))

# Without GCC's extensions, Clang takes the branches that MSVC would.
test-clang: install
	$(call copy_project,build/clang)
	$(PYTHON) -c "import Cython, setuptools" 2>/dev/null || $(INSTALL) Cython setuptools
	cd build/clang && CC=clang LDSHARED="clang -shared" CFLAGS="-w -g0 -fgnuc-version=0 -O0" \
		$(abspath $(PYTHON)) setup.py -q build_ext --inplace
	cd build/clang && $(abspath $(PYTHON)) -m pytest -q $(or $(TESTS),$(CLANG_TESTS))

# Recent releases of PyArrow need NumPy 2, but do not tell pip so.
test-oldest:
	$(call test_with,build/oldest,$(OLDEST_PYTHON),$(OLDEST_PINS) "pyarrow<21")

test-newest:
	$(call test_with,build/newest,$(NEWEST_PYTHON),)

# Matrices with more than 2^31 entries.
# Needs 17 GiB of disk under build/, and about as much memory.
test-huge: install
	$(PYTHON) -m pytest -q -s --basetemp=build/huge tests/input/huge_matrices.py

# Fresh examples each time, and fifty times as many as `make test` tries.
fuzz: install
	$(PYTHON) -m pytest -q --hypothesis-profile=thorough \
		$(or $(TESTS),tests/input/test_fuzz.py tests/certify/test_promise.py)

# Only for a version of the state file that is not yet released.
state-fixtures: install
	PYTHONPATH=.:tests/support $(PYTHON) tests/fixtures/make_states.py
