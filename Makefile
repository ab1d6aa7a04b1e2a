# Every target sets up what it needs, in a virtual environment of the checkout's own.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench soak fuzz clean

demo: $(VENV)/with-core
	@mkdir -p build
	$(BIN)/perplc explain examples/grammar.ppl
	$(BIN)/perplc build examples/grammar.ppl -o build/grammar.kernel
	$(BIN)/perplc run build/grammar.kernel --param rule=examples/english.tsv --param start=S \
		--corpus w=examples/sentences.txt

test: $(VENV)/with-dev
	$(BIN)/python -m pytest -q -n auto --dist loadfile

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/with-bench
	$(BIN)/python -m bench $(ARGS)

soak: $(VENV)/with-dev
	PYTHONPATH=tests $(BIN)/python -m oracle.soak $(ARGS)

fuzz: $(VENV)/with-dev $(VENV)/with-fuzz
	PYTHONPATH=tests $(BIN)/python -m fuzz.run $(ARGS)

clean:
	rm -rf $(VENV) build

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	$(BIN)/python -m compileall -q perplc ir runtime
	@touch $@

$(VENV)/with-%: $(VENV)/with-core
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@
