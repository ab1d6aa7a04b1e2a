# Every target sets up what it needs, in a virtual environment of the checkout's own.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

OLDEST ?= build/oldest
OLDEST_EXTRAS ?= bio dask decoding draw nltk notebook torch xlsx
OLDEST_TESTS ?= tests/test_dependencies.py tests/language/test_syntax.py tests/native/test_executor.py \
	tests/solver/test_large_systems.py tests/queries/test_derivation_commands.py tests/training/test_torch.py \
	tests/training/test_workers.py tests/formats/test_draw.py tests/formats/test_grammars.py \
	tests/formats/test_notebook.py tests/formats/test_phylogeny.py tests/api/test_saved_tables.py \
	tests/streams/test_decoding.py

# Prints `name==version` for each `name>=version` in the dependencies and in the extras that it is given.
FLOORS := import sys, tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	wanted = sum((project["optional-dependencies"][extra] for extra in sys.argv[1:]), project["dependencies"]); \
	print(*(each.replace(">=", "==") for each in wanted if ">=" in each), sep="\n")

.PHONY: demo test test-oldest lint bench soak fuzz clean

demo: $(VENV)/with-core
	@mkdir -p build
	$(BIN)/perplc explain examples/grammar.ppl
	$(BIN)/perplc build examples/grammar.ppl -o build/grammar.kernel
	$(BIN)/perplc run build/grammar.kernel --param rule=examples/english.tsv --param start=S \
		--corpus w=examples/sentences.txt

test: $(VENV)/with-dev
	$(BIN)/python -m pytest -q -n auto --dist loadfile --no-loadscope-reorder $(ARGS)

# The oldest PyTorch takes about 5 GB. To do without it, leave `torch` and `decoding` out of OLDEST_EXTRAS.
test-oldest:
	test -x $(OLDEST)/bin/python || $(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -c '$(FLOORS)' $(OLDEST_EXTRAS) > $(OLDEST)/floors.txt
	$(OLDEST)/bin/python -m pip install -q --no-compile -r $(OLDEST)/floors.txt -e . \
		pytest hypothesis mpmath nbformat nbclient ipykernel
	PATH="$(abspath $(OLDEST))/bin:$$PATH" $(OLDEST)/bin/python -m pytest -q $(OLDEST_TESTS) $(ARGS)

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
