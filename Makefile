PYTHON ?= python3
PYTEST_FLAGS ?= --numprocesses auto --maxprocesses 4
VENV ?= .venv
BIN := $(VENV)/bin
TEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest
BENCH := PYTHONPATH=examples $(BIN)/python

.PHONY: demo test test-slow test-pymc5 test-long lint docs tutorials benchmarks field peers

demo: $(VENV)/ready
	$(BIN)/python examples/ricker.py --draws 4000

test: $(VENV)/ready
	$(TEST) $(PYTEST_FLAGS)

test-slow: $(VENV)/ready
	$(TEST) -m 'slow and not long' $(PYTEST_FLAGS)

test-pymc5: $(VENV)/ready
	$(TEST) -m '(pymc5 or not slow) and not long' $(PYTEST_FLAGS)

test-long: $(VENV)/ready
	$(BIN)/python -m pytest -m long -s

lint: $(VENV)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/ready
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs docs/_build

tutorials: $(VENV)/ready
	$(BIN)/python docs/figures/draw_idea.py
	$(BIN)/python docs/tutorials/render.py

benchmarks: $(VENV)/ready
	$(BENCH) benchmarks/filter_speed.py
	$(BENCH) benchmarks/phases.py
	$(BENCH) benchmarks/precision.py
	$(BENCH) benchmarks/overheads.py
	$(BENCH) benchmarks/efficiency.py
	$(BENCH) benchmarks/speed_up.py
	$(BENCH) benchmarks/solvers.py --first-seed 41
	$(BENCH) benchmarks/reuse.py
	$(BENCH) benchmarks/rounds.py --first-seed 41
	$(BENCH) benchmarks/search.py two_modes --seeds 200 --first-seed 1001
	$(BENCH) benchmarks/search.py dhaka --first-seed 41 --until-near
	$(BENCH) benchmarks/hierarchical.py
	$(BENCH) benchmarks/compiled_pieces.py
	$(BENCH) benchmarks/vector_states.py
	$(BENCH) benchmarks/filter_threads.py
	$(BENCH) benchmarks/evidence.py
	$(BENCH) benchmarks/calls.py eight_schools_noncentered gp_pois_regr
	for part in costs hard_shapes two_modes; do \
		$(BENCH) benchmarks/calls.py --part $$part || exit; done
	$(BENCH) benchmarks/calls.py --part missed_ridge --seeds 10
	$(BENCH) benchmarks/calls.py --part cold_starts --seeds 20 lynx_hare bball_drive_event_0 ricker

field: $(VENV)/ready
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BENCH) benchmarks/field.py $(FIELD_FLAGS)

peers: $(VENV)/ready
	$(BENCH) benchmarks/against_peers.py
	$(BENCH) benchmarks/calls_of_peers.py
	$(BENCH) benchmarks/precision.py --peer
	$(BENCH) benchmarks/epidemics_beside_pypomp.py
	$(BENCH) benchmarks/evidence_of_peers.py
	$(BENCH) benchmarks/error_against_calls.py

$(VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
