PYTHON ?= python3
BIN := .venv/bin
# What differs between platforms is the standard library, and reading the others takes most of mypy's time.
STANDARD_LIBRARY := --no-site-packages --no-warn-unused-ignores
# The tools' many modules are compiled when they are first imported, and must then be kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test check bench docs

demo: .venv/.installed
	$(BIN)/rtmeg demo $(ARGS)

# The demo compiles the kernels once, which each test worker would otherwise do for itself.
test: .venv/.dev-installed
	$(BIN)/rtmeg demo --headless --duration 0.2 >/dev/null
	$(BIN)/python -m pytest -n 3 --dist worksteal $(ARGS)

check: .venv/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy $(STANDARD_LIBRARY) --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/mypy $(STANDARD_LIBRARY) --platform darwin --cache-dir .mypy_cache/darwin
	$(BIN)/lint-imports

bench: .venv/.dev-installed
	$(BIN)/python -m benchmarks $(ARGS)

docs: .venv/.installed
	$(BIN)/python docs/generate.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "rtmeg needs Python 3.11 or later: make PYTHON=python3.11"; exit 1; }
	@$(PYTHON) -m venv .venv || \
		{ echo "Cannot make a virtual environment. On Debian: apt-get install python3-venv"; exit 1; }

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.dev-installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	@touch $@ .venv/.installed
