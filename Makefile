VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long test-exhaustive check benchmarks calibration notebooks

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

benchmarks: $(VENV)/installed
	$(BIN)/python -m benchmarks

calibration: $(VENV)/installed
	$(BIN)/python -m benchmarks.calibration

notebooks: $(VENV)/installed
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

$(VENV)/installed: requirements.txt pyproject.toml
	sh scripts/make-venv.sh $(VENV)
	touch $@
