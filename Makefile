# Each target sets up what it needs in a virtual environment inside the checkout.
PYTHON ?= python3
SETUP = pyproject.toml setup.py $(wildcard elfs/kernels/native/*)

# uv resolves the large extras minutes sooner. pip takes over where only it can reach an index.
install = $1/bin/python -m pip install --quiet uv \
	&& UV_NATIVE_TLS=1 $1/bin/uv pip install --quiet --python $1 $2 \
	|| $1/bin/python -m pip install --quiet $2

# Many tests start a process, which would otherwise compile all that it imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test proofs lint sanitize bench reproduce packaging lowest

demo: .venv/.ready
	.venv/bin/elfs demo

PYTEST = OPENBLAS_NUM_THREADS=1 .venv/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal

test: .venv/.ready-dev
	$(PYTEST) -m "not proof" $(ARGS)

proofs: .venv/.ready-dev .venv-readers/.ready
	ELFS_TEST_EXHAUSTIVE=1 ELFS_TEST_READERS=$(CURDIR)/.venv-readers/bin/python $(PYTEST) -m proof $(ARGS)

lint: .venv/.ready-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

sanitize: .venv/.ready-dev
	tests/sanitize.sh .venv/bin/python

bench: .venv-bench/.ready .venv-readers/.ready .venv-arcae/.ready
	.venv-bench/bin/python -m benchmarks $(ARGS)

reproduce: .venv/.ready-dev
	.venv/bin/python -m benchmarks.reproduction

packaging:
	tests/packaging.sh $(PYTHON) forms

lowest:
	tests/packaging.sh $(PYTHON) lowest $(ARGS)

%/bin/python:
	$(PYTHON) -m venv $*

.venv/.ready: $(SETUP) | .venv/bin/python
	.venv/bin/python -m pip install --quiet --editable .
	touch $@

.venv/.ready-dev: $(SETUP) | .venv/bin/python
	$(call install,.venv,--editable '.[dev]')
	touch $@ .venv/.ready

.venv-bench/.ready: $(SETUP) | .venv-bench/bin/python
	$(call install,.venv-bench,--editable '.[bench]')
	touch $@

.venv-readers/.ready: tests/readers/requirements.txt | .venv-readers/bin/python
	$(call install,.venv-readers,--requirement $<)
	touch $@

.venv-arcae/.ready: | .venv-arcae/bin/python
	$(call install,.venv-arcae,arcae)
	touch $@

.PRECIOUS: %/bin/python
