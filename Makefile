# Every target installs what it needs: the compilers from the system, all else into .venv.

PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# Beside the environment that rebuilds it on import, so that the two go together.
BUILD := .venv/build
PREFIX ?= $(HOME)/.local
LIBRARY_BUILD ?= build/library
PYTHON_SOURCES := src tests benchmarks examples docs/site .ci
# One process for each CPU, up to four, and one thread in each. Tests of threads set their own.
# Many tests start Python again, so they need bytecode even where the environment turns it off.
PYTEST := PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
	$(BIN)/pytest -n logical --maxprocesses 4 --dist worksteal

.PHONY: help demo test test-slow docs real-models bench bench-runs bench-out-of-core peers lint format wheel develop library library-toolchain clean toolchain

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-10s %s\n", $$1, $$2 }' Makefile

demo: develop ## Run 4D-Var on Lorenz-96
	$(BIN)/pyda demo

test: develop .venv/group-test ## Run the tests and the documentation's examples (ARGS=pytest options)
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: develop .venv/group-test .venv/group-examples ## Run the long tests
	$(PYTEST) -m slow $(ARGS)

docs: develop .venv/group-docs ## Build the manual and the API reference into build/site
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site . build/site
	@echo "Open build/site/index.html in a browser."

real-models: develop .venv/group-examples ## Run the ocean and SPEEDY at full size, into build/
	@mkdir -p build
	$(BIN)/python examples/ocean_eddies.py --output build/ocean_eddies.png
	$(BIN)/python examples/speedy_radiosondes.py --output build/speedy_radiosondes.png
	$(BIN)/pyda reproduce nino-speedy --output build/nino-speedy --overwrite

bench: develop .venv/group-bench ## Time each kernel beside its baseline (ONLY=text picks rows)
	$(BIN)/python -m benchmarks "$(ONLY)"

peers: .venv/group-peers ## Install the other packages that `make bench` can race
	@$(INSTALL) shtns || echo "SHTns did not build (it needs FFTW's headers); its rows will be skipped."

bench-runs: develop .venv/group-bench .venv/group-examples ## Draw error against model runs (an hour)
	$(BIN)/python -m benchmarks.error_against_runs $(ARGS)

bench-out-of-core: develop .venv/group-bench ## Analyse 8 GB on two 1 GB workers (ARGS=--gigabytes 1)
	$(BIN)/python -m benchmarks.out_of_core $(ARGS)

lint: develop .venv/group-lint ## Check style, types, the Fortran and the import layers
	$(BIN)/ruff check $(PYTHON_SOURCES)
	$(BIN)/ruff format --check $(PYTHON_SOURCES)
	$(BIN)/mypy
	$(BIN)/fortitude check src/fortran examples
	@# The editable install's import hook would hide the source folder from import-linter.
	MESONPY_EDITABLE_SKIP="$(CURDIR)/$(BUILD)" PYTHONPATH=src $(BIN)/lint-imports --no-cache --no-logo

format: .venv/group-lint ## Sort the imports and format the Python
	$(BIN)/ruff check --select I --fix $(PYTHON_SOURCES)
	$(BIN)/ruff format $(PYTHON_SOURCES)

wheel: toolchain ## Build the last commit's sdist, and a wheel that needs no compiler, into dist/
	bash .ci/build-wheel "$(PYTHON)" dist

develop: .venv/editable ## Install pyda into .venv; edits, to the Fortran too, apply on import

library: .venv/group-library | library-toolchain ## Install libpyda (PREFIX=, OPTIONS=meson options)
	PATH="$(CURDIR)/$(BIN):$$PATH" meson setup --reconfigure "$(LIBRARY_BUILD)" -Dlibrary=true \
		--prefix "$(PREFIX)" --libdir lib $(OPTIONS)
	PATH="$(CURDIR)/$(BIN):$$PATH" meson install -C "$(LIBRARY_BUILD)"

clean: ## Remove the environment and all that was built
	rm -rf .venv .asv build dist docs/reference

toolchain:
	@sh .ci/install-toolchain "$(PYTHON)"

# Whoever names a BLAS has one.
library-toolchain:
	@sh .ci/install-toolchain "$(PYTHON)" pkg-config $(if $(findstring -Dblas,$(OPTIONS)),,blas)

# pip reads dependency groups from version 25.1.
.venv/created: | toolchain
	"$(PYTHON)" -m venv .venv
	$(INSTALL) "pip>=25.1"
	@touch $@

.venv/group-%: pyproject.toml .venv/created
	$(INSTALL) --group $*
	@touch $@

# The install records where it finds ninja: an absolute path spares the user from activating .venv.
.venv/editable: .venv/group-build
	@echo "Compiling the Fortran kernels."
	PATH="$(CURDIR)/$(BIN):$$PATH" $(INSTALL) --no-build-isolation -Cbuild-dir=$(BUILD) --editable .
	@touch $@

# Two runs of pip must not write to one environment at once.
.NOTPARALLEL:
