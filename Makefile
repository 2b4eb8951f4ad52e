PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# Two workers already fill two cores, where more BLAS threads would only spin.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal
# What a new JAX is likeliest to break: our own primitives and rules, and some whole solves.
NEWEST := .venv-newest
SAMPLE := $(patsubst %,tests/test_%.py,platforms kernels joining tiling islands tableau lapack)
SAMPLE += $(foreach route,portfolios qp_gradients dense_qps bootstrap,\
    'tests/test_accelerator.py::test_a_route_gives_the_stored_answers_within_its_memory[$(route)]')

.PHONY: demo test test-slow test-newest lint notebooks docs package bench clean

demo: $(VENV)/demo.ready
	$(BIN)/python notebooks/quickstart.py

test: $(VENV)/test.ready
	$(PYTEST) -m "not slow and not accuracy"
	FGJAX_DEFAULT_FLAGS=1 $(PYTEST) -m "not slow and accuracy"

test-slow: $(VENV)/test.ready
	$(PYTEST) -m "slow and not accuracy"
	FGJAX_DEFAULT_FLAGS=1 $(PYTEST) -m "slow and accuracy"

# The newest JAX needs a newer Python than the oldest that fgjax supports.
test-newest:
	"$$(.ci/newest-python)" -m venv --clear $(NEWEST)
	$(NEWEST)/bin/python -m pip install --quiet --editable . pytest pytest-xdist
	$(NEWEST)/bin/python -c 'import jax; jax.print_environment_info()'
	$(subst $(VENV)/,$(NEWEST)/,$(PYTEST)) $(SAMPLE)

lint: $(VENV)/dev.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy fgjax
	$(BIN)/python docs/build_reference.py --check
	$(BIN)/python -m bench.pages --check

notebooks: $(VENV)/dev.ready
	$(BIN)/python notebooks/execute.py

docs: $(VENV)/demo.ready
	$(BIN)/python docs/build_reference.py
	$(BIN)/python -m bench.pages

package: $(VENV)/dev.ready
	$(BIN)/python tests/try_package.py

bench: $(VENV)/bench.ready
	$(BIN)/python -m bench.speed $(WORKLOADS)
	$(BIN)/python -m bench.picture
	$(BIN)/python -m bench.pages

# bench-rates, bench-soundness, bench-training and so on: one for each script in bench/.
bench-%: $(VENV)/bench.ready
	$(BIN)/python -m bench.$*

clean:
	rm -rf $(VENV) $(NEWEST) build dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/%.ready
$(VENV)/%.ready: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
