# Checks that need a build or an environment of their own, each made under build/.
PYTHON ?= python
OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= $(PYTHON)
TESTS ?=
SANITIZERS = -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all
SANITIZED_TESTS = tests/test_fuzz.py tests/input tests/test_state.py tests/test_hard_problems.py

.PHONY: sanitize test-oldest test-newest test-huge

# Copy the project, without what was built from it, to the directory $(1).
define copy_project
	rm -rf $(1) && mkdir -p $(1)
	git ls-files -co --exclude-standard | tar -cf - --ignore-failed-read -T - | tar -xf - -C $(1)
endef

# Test in the directory $(1), on the Python $(2), with the packages $(3).
define test_with
	$(call copy_project,$(1))
	$(2) -m venv $(1)/.venv
	$(1)/.venv/bin/pip install -q setuptools Cython pytest hypothesis $(3)
	cd $(1) && CFLAGS=-g0 .venv/bin/python setup.py -q build_ext --inplace
	cd $(1) && .venv/bin/python -m pytest -q $(TESTS)
endef

# Needs GCC on Linux. Python's own flags include -fwrapv, which would hide signed overflow.
# Python is not built with the sanitizers, so they are preloaded, and its leaks are ignored.
sanitize:
	$(call copy_project,build/sanitize)
	cd build/sanitize && CFLAGS="-g1 -fno-wrapv $(SANITIZERS)" LDFLAGS="$(SANITIZERS)" \
		$(PYTHON) setup.py -q build_ext --inplace
	cd build/sanitize && PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		$(PYTHON) -m pytest -q --capture=sys $(or $(TESTS),$(SANITIZED_TESTS))

test-oldest:
	$(call test_with,build/oldest,$(OLDEST_PYTHON),$$(sed -n 's/^dependencies = //p' pyproject.toml | tr -d '][",' | sed 's/>=/==/g'))

test-newest:
	$(call test_with,build/newest,$(NEWEST_PYTHON),numpy scipy)

# Matrices with more than 2^31 entries. Needs 17 GiB of disk under build/.
test-huge:
	$(PYTHON) -m pytest -q -s --basetemp=build/huge tests/input/huge_matrices.py
