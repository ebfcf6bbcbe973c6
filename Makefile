# Every target sets up what it needs in $(VENV). Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
CUDA ?= cuda13
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --dist worksteal -n auto --maxprocesses 8

.PHONY: demo test test-slow lint docs notebooks test-installs bench-setup gpu-check accelerator

demo: $(VENV)/.has-core
	$(BIN)/python examples/boarding_school.py

# Heavy tests keep the compiler's own settings. A process has only one, so each target has two runs,
# of which the second runs even if the first fails.
test: $(VENV)/.has-test
	$(PYTEST) -m 'not slow and not heavy'; first=$$?; $(PYTEST) -m 'not slow and heavy' && exit $$first

test-slow: $(VENV)/.has-test $(VENV)/.has-notebooks
	$(PYTEST) -m 'slow and not heavy'; first=$$?; $(PYTEST) -m 'slow and heavy' && exit $$first

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-installs:
	$(PYTHON) -m tools.installs

docs: $(VENV)/.has-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs --doctree-dir site/.cache . site

notebooks: $(VENV)/.has-notebooks
	$(BIN)/python -m tools.notebooks

bench-setup: $(VENV)/.has-bench .venv-particles/.has-particles

gpu-check: .venv-gpu/.has-compiler
	JAX_PLATFORMS=cpu .venv-gpu/bin/python -m benchmarks gpu-check

# With an older driver, add CUDA=cuda12.
accelerator: $(VENV)/.has-$(CUDA)
	XLA_PYTHON_CLIENT_PREALLOCATE=false $(BIN)/python -m benchmarks accelerator

$(VENV)/.has-core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: $(VENV)/.has-core
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

# XLA's compiler for CUDA, without the libraries that only a card needs.
.venv-gpu/.has-compiler: pyproject.toml
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet --editable . jax-cuda13-plugin jax-cuda13-pjrt \
		nvidia-cuda-nvcc nvidia-nvvm nvidia-cuda-runtime
	touch $@

# particles needs NumPy 1, and JAX needs NumPy 2.
.venv-particles/.has-particles:
	$(PYTHON) -m venv .venv-particles
	.venv-particles/bin/python -m pip install --quiet particles 'numpy<2'
	touch $@
