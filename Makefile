VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo docs test test-long test-exhaustive check benchmarks calibration notebooks

demo: $(VENV)/installed
	$(BIN)/panelbayes demo

test: $(VENV)/installed
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m "not long and not exhaustive"

test-long: $(VENV)/installed
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "long and not exhaustive"

test-exhaustive: $(VENV)/installed
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m exhaustive

check: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/site

benchmarks: $(VENV)/installed
	$(BIN)/python -m benchmarks

calibration: $(VENV)/installed
	$(BIN)/python -m benchmarks.calibration

notebooks: $(VENV)/installed
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

$(VENV)/installed: requirements.txt pyproject.toml
	sh scripts/make-venv.sh $(VENV)
	touch $@
