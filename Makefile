# Every target sets up what it needs, in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
NLMACRO_DATA ?= ../shared/data
BIN := $(VENV)/bin
WORKERS ?= auto
# Each worker starts on a run of neighbouring tests, which share compiled code.
PYTEST := $(BIN)/pytest -n $(WORKERS) --dist worksteal

.PHONY: demo test test-core test-long test-lowest lint benchmark benchmark-gpu notebooks docs figures wheel-demo

demo: $(VENV)/.base
	$(BIN)/nlmacro demo --out out

test: $(VENV)/.test
	$(PYTEST)

# What is most likely to break with another version of JAX, ArviZ, pandas or xarray.
test-core: $(VENV)/.test
	$(PYTEST) tests/data tests/results/test_results.py tests/fit/test_storage.py \
		tests/fit/test_diagnostics.py tests/fit/test_export.py tests/runtime/test_runner.py \
		tests/runtime/test_code_cache.py
	$(PYTEST) -m long 'tests/models/test_every_model.py::test_the_usual_analyses[gp and minnesota, stochastic]'

# These compile as a user's programs do: see tests/compiler.py.
test-long: $(VENV)/.test test-lowest
	XLA_FLAGS="--xla_backend_optimization_level=1 --xla_disable_hlo_passes=cpu-parallel-task-assigner" \
		$(PYTEST) -m long

# The core tests with every dependency at the lowest version that pyproject.toml allows.
test-lowest:
	mkdir -p .venv-lowest
	sed -n '/^dependencies/,/^]/s/^ *"\(.*\)>=\(.*\)",.*/\1==\2/p' pyproject.toml > .venv-lowest/lowest.txt
	PIP_CONSTRAINT="$(abspath .venv-lowest/lowest.txt)" $(MAKE) test-core VENV=.venv-lowest

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks

benchmark-gpu: $(VENV)/.cuda
	$(BIN)/python -m benchmarks accelerator

notebooks: $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" NLMACRO_DATA="$(abspath $(NLMACRO_DATA))" \
		jupyter execute --inplace --timeout=3600 notebooks/*.ipynb

# The manual's pages, docstrings and notebooks, as a site in build/site.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet --conf-dir docs \
		--doctree-dir build/doctrees . build/site

# The pictures that the manual's examples draw. PAGES="tutorial history" makes only those.
figures: $(VENV)/.base
	NLMACRO_DATA="$(abspath $(NLMACRO_DATA))" $(BIN)/python docs/make_figures.py $(PAGES)

# The demo as a user gets it: from a wheel, in an empty environment, away from the source.
wheel-demo:
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$(PYTHON) -m venv "$$away/env"; \
	"$$away/env/bin/pip" wheel --quiet --no-deps --wheel-dir "$$away" .; \
	cd "$$away"; env/bin/pip install --quiet nlmacro-*.whl; \
	env/bin/nlmacro demo --out out 2>progress || { cat progress; exit 1; }; \
	test -s out/report.html

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
