PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode -c requirements.lock

.PHONY: demo test lowest soak bench accuracy fit schemas lock

demo: .venv/core
	$(BIN)/noisepipe demo demo

test: .venv/everything
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m compileall -q noisepipe
	$(BIN)/pytest -q -n 2 --dist loadfile

# The tests, with the lowest versions that pyproject.toml allows
lowest: $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/lowest
	$(BIN)/uv pip install --quiet --python build/lowest/bin/python --compile-bytecode \
		--resolution lowest-direct -e '.[all]'
	$(BIN)/uv pip freeze --quiet --python build/lowest/bin/python --exclude-editable > build/lowest/pins
	$(BIN)/uv pip install --quiet --python build/lowest/bin/python -c build/lowest/pins --group dev
	NUMBA_CACHE_DIR=$(CURDIR)/build/lowest/numba build/lowest/bin/pytest -q -n 2 --dist loadfile $(ONLY)

soak: .venv/everything
	$(BIN)/python -m benchmarks.soak $(NIGHTS)
	KILLS=30 $(BIN)/pytest -q tests/operations/test_parts.py -k test_kills

bench: .venv/everything
	$(BIN)/python -m compileall -q noisepipe
	$(BIN)/python -m benchmarks $(ONLY)

accuracy: .venv/everything
	$(BIN)/python -m benchmarks.accuracy $(SEED)

fit: .venv/everything
	$(INSTALL) --group fit
	$(BIN)/python -m fitting

schemas: .venv/everything
	$(BIN)/python scripts/schemas.py

lock: $(BIN)/uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --all-extras --group dev \
		--group fit --no-header --no-annotate pyproject.toml -o requirements.lock

$(BIN)/uv:
	$(PYTHON) -c 'import sys; sys.exit("Python 3.11+ is needed" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

.venv/core: pyproject.toml requirements.lock | $(BIN)/uv
	$(INSTALL) -e .
	touch $@

.venv/everything: pyproject.toml requirements.lock | $(BIN)/uv
	$(INSTALL) -e '.[all]' --group dev
	touch $@ .venv/core
