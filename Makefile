PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: reproduce test lint lab benchmark publish

reproduce: $(READY)  ## the quick profile, into build/
	$(BIN)/rarelib reproduce

test: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy rarelib

lab: $(READY)
	$(BIN)/jupyter lab notebooks

benchmark: $(READY)
	$(BIN)/python -m benchmarks

publish: $(READY)  ## refresh the committed results, figures and reports
	$(BIN)/rarelib reproduce --profile full --out .

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile \
		--constraint constraints.txt --editable '.[dask,test,lint]'
	touch $@
