# Each target sets up the local environment first. All it needs is Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

# The newest JAX needs Python 3.12 or later. This finds one on the PATH or among pyenv's.
NEWER_PYTHON ?= $(shell for python in python3.14 python3.13 python3.12 $$(pyenv root 2>/dev/null)/versions/3.1[2-9]*/bin/python; do \
	$$python -c 'import sys; print(sys.executable)' 2>/dev/null && break; done)
QUICK := tests/test_pinned.py tests/solvers/test_contract.py tests/cli/test_kernel_store.py \
	-k 'iid-paper-mr or scattering-mmse-zf or efficiency-triangle-fixed or max-min-exact-fixed-point-cpu or later_runs'
TESTS ?= $(QUICK)

.PHONY: run paper test test-all test-newest test-oldest check bench gpu-check gpu-audit figures docs site clean

run: $(READY)
	mkdir -p out
	$(BIN)/mimo-jax run --antennas 20:10:200 --uncertainty 0:0.01:0.03 -o out/default.h5 --force
	$(BIN)/mimo-jax summary out/default.h5
	$(BIN)/mimo-jax plot out/default.h5 -o out/default.png --force

# The paper's Figures 2, 3 and 4, in out/figures.
paper: $(READY)
	for figure in convergence rate_cdf antennas; do $(BIN)/python experiments/$$figure.py || exit 1; done

test: $(READY)-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-all: $(READY)-dev
	$(BIN)/pytest -n 2 --dist worksteal

check: $(READY)-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# ONLY=all runs every group, ONLY=solver,exact some: see docs/performance.md.
bench: $(READY)-dev
	$(BIN)/python -m benchmarks $(ONLY)

# Other versions of the libraries, each in an environment of its own. TESTS=tests runs the whole suite, and
# JAX=jax==0.11.2 chooses a version.
test-newest:
	$(or $(NEWER_PYTHON),$(PYTHON)) -m venv .venv-newest
	.venv-newest/bin/pip install --quiet --no-compile --upgrade --upgrade-strategy eager $(or $(JAX),jax) -e ".[test]"
	.venv-newest/bin/python -c "import jax; print('JAX', jax.__version__)"
	.venv-newest/bin/pytest -n 2 $(TESTS)

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) tests/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/pip install --quiet -c .venv-oldest/constraints.txt -e ".[test]"
	.venv-oldest/bin/pytest -n 2 $(TESTS)

# With PYTHON if that has what mimo-jax needs, so that it takes your JAX for CUDA and needs no network.
# It fails at once if that Python, or the environment that is made otherwise, cannot use a card that is there.
gpu-check:
	@python=$(PYTHON); $$python -c "import mimo_jax.bench.runner, filelock, h5netcdf, loky, matplotlib, optax, tqdm, xarray" \
		2>/dev/null || { $(MAKE) --no-print-directory $(READY) && python=$(BIN)/python; } \
		&& $$python -m mimo_jax bench --full --seconds 560 -o out/gpu-check

gpu-audit: .venv-audit/ready
	.venv-audit/bin/python -m benchmarks.gpu_audit $(ONLY)

.venv-audit/ready: pyproject.toml
	$(or $(NEWER_PYTHON),$(error the audit needs Python 3.12 or later: try make NEWER_PYTHON=...)) -m venv .venv-audit
	.venv-audit/bin/pip install --quiet jax==0.11.2 jax-cuda13-plugin==0.11.2 jax-cuda13-pjrt==0.11.2 nvidia-cuda-nvcc -e .
	touch $@

figures: export TF_CPP_MIN_LOG_LEVEL ?= 3
figures: run
	for script in experiments/[a-z]*.py; do $(BIN)/python $$script || exit 1; done

# After make figures: the generated parts of docs/.
docs: $(READY)
	$(BIN)/python docs/make_keys.py > docs/keys.md
	cp out/default.png out/figures/*.png docs/figures/
	$(BIN)/python docs/make_gallery.py

# The manual as web pages, in out/site. A broken link, anchor or equation fails it.
site: $(READY)-dev
	$(BIN)/mkdocs build

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'mimo-jax needs Python 3.11 or later: try make PYTHON=python3.11')"
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

$(READY)-dev: $(READY)
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

clean:
	rm -rf .venv .venv-* out
