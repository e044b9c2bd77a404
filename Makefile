PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --no-compile \
	--constraint constraints.txt --editable
READY := .venv/.library
TOOLS := .venv/.tools

.PHONY: reproduce test lint lab benchmark publish

reproduce: $(READY)  ## the quick profile, into build/
	$(BIN)/rarelib reproduce

test: $(TOOLS)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2 --dist loadfile

lint: $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy rarelib

lab: $(READY)
	$(BIN)/jupyter lab notebooks

benchmark: $(TOOLS)
	$(BIN)/python -m benchmarks

publish: $(READY)  ## refresh the committed results, figures and reports
	$(BIN)/rarelib reproduce --profile full --out .

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

$(TOOLS): $(READY)
	$(INSTALL) '.[dask,test,lint]'
	touch $@
