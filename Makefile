# Each target sets up the local environment first. All it needs is Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: run test check bench figures docs clean

run: $(READY)
	mkdir -p out
	$(BIN)/mimo-jax run paper -o out/paper.h5 --force
	$(BIN)/mimo-jax summary out/paper.h5
	$(BIN)/mimo-jax plot out/paper.h5 -o out/paper.png

test: $(READY)-dev
	$(BIN)/pytest -n 2 --dist loadfile

check: $(READY)-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# ONLY=all runs every group, ONLY=solver,exact some: see docs/performance.md.
bench: $(READY)-dev
	$(BIN)/python -m benchmarks $(ONLY)

figures: export JAX_COMPILATION_CACHE_DIR ?= out/kernels
figures: export TF_CPP_MIN_LOG_LEVEL ?= 3
figures: $(READY)
	for script in experiments/[a-z]*.py; do $(BIN)/python $$script || exit 1; done

# After make figures: the generated parts of docs/.
docs: $(READY)
	$(BIN)/python docs/make_keys.py > docs/keys.md
	cp out/figures/*.png docs/figures/

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'mimo-jax needs Python 3.11 or later: try make PYTHON=python3.11')"
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

$(READY)-dev: $(READY)
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

clean:
	rm -rf .venv out
