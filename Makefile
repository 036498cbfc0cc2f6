PYTHON ?= python3
PYTEST_FLAGS ?= --numprocesses auto --maxprocesses 4
VENV ?= .venv
BIN := $(VENV)/bin
TEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest
BENCH := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python

.PHONY: demo test test-slow test-pymc5 test-long lint docs tutorials benchmarks field peers

demo: $(VENV)/ready
	$(BIN)/python examples/ricker.py --draws 4000

test: $(VENV)/ready
	$(TEST) $(PYTEST_FLAGS)

test-slow: $(VENV)/ready
	$(TEST) -m 'slow and not long' $(PYTEST_FLAGS)

test-pymc5: $(VENV)/ready
	$(TEST) -m '(pymc5 or not (slow or any_pymc)) and not long' $(PYTEST_FLAGS)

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
	$(BIN)/python docs/figures/draw_run.py
	$(BIN)/python docs/tutorials/render.py

benchmarks: $(VENV)/ready
	$(BENCH) benchmarks/solvers.py --steps ADA --first-seed 131 --write
	$(BENCH) benchmarks/solvers.py --steps ADA --initvals --table initvals --first-seed 131 --write
	$(BENCH) benchmarks/solvers.py --hard --table hard --first-seed 131 --write
	$(BENCH) benchmarks/field.py --generated 200 --published 0 --first-seed 17200 --write
	$(BENCH) benchmarks/black_boxes.py --seeds 5 --first-seed 131 gp_regr arK kilpisjarvi ricker \
		eight_schools_noncentered one_comp_mm_elim_abs lynx_hare diamonds --write
	$(BENCH) benchmarks/black_boxes.py --part shapes --steps DA ADA --seeds 2 --first-seed 131 --write
	$(BENCH) benchmarks/black_boxes.py --part ridge --steps DA ADA --write
	$(BENCH) benchmarks/real.py planck planck_started ebola --first-seed 131 --write
	$(BENCH) benchmarks/real.py covid next_week change_day logistic_curves --table more_real --first-seed 131 --write
	for script in hierarchical reuse rounds uneven evidence precision overheads double_well_posteriors; do \
		$(BENCH) benchmarks/$$script.py --write || exit; done

field: $(VENV)/ready
	$(BENCH) benchmarks/field.py $(FIELD_FLAGS)

peers: $(VENV)/ready
	$(BENCH) benchmarks/cold_starts.py --first-seed 101 --write
	for script in filters epidemics_beside_pypomp; do \
		$(BENCH) benchmarks/$$script.py --write || exit; done

$(VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
