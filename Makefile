PYTHON ?= python3
DEVICE ?= cuda
OUT ?= build
PARTS ?= coding startup serial large training loader variety
BIN := .venv/bin
READY := .venv/ready
PARALLEL := -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test slow lint docs browser plugins newest bench gpu rehearsal fuzz

demo: $(READY)
	$(BIN)/lic-zoo demo --force

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest $(PARALLEL) -m "not slow"

slow: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest $(PARALLEL) -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/mkdocs build --strict

browser: docs
	$(BIN)/pytest tests/browser/in_chromium.py

plugins: $(READY)
	$(BIN)/python tests/installed/with_plugins.py

newest:
	tests/installed/other_python.sh 3.13

bench: $(READY)
	$(BIN)/pytest tests/benchmarks/bench_*.py -k "$(PARTS:%=test_% or) nothing_else" \
		--benchmark-autosave --benchmark-save-data --benchmark-quiet

# This builds no environment, but uses .venv if that exists.
gpu:
	PATH="$(CURDIR)/$(BIN):$$PATH" PYTHONPATH="$(CURDIR):$(CURDIR)/tests$${PYTHONPATH:+:$$PYTHONPATH}" \
		$(PYTHON) -m devices.check --device $(DEVICE) --out "$(OUT)" $(ARGS)

rehearsal: $(READY)
	$(BIN)/python tests/installed/from_source.py

fuzz: $(READY)
	$(BIN)/pip install atheris
	$(BIN)/python tests/fuzz/fuzz.py container -max_total_time=600
	$(BIN)/python tests/fuzz/fuzz.py recipe -max_total_time=600

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -e ".[dev]"
	touch $@
