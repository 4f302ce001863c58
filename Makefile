PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint benchmark java

demo: $(VENV)/.demo java
	@$(BIN)/python -m examples.demo

test: $(VENV)/.dev java
	$(BIN)/python -m pytest $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.benchmark java
	@conf/require.sh native
	@$(BIN)/python -m benchmarks $(ARGS)

java:
	@conf/require.sh java

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 10) and "sparkmm needs Python 3.10 or later: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

# One stamp for each of the extras in setup.cfg. PINS narrows the versions, as in PINS='pyspark==3.5.*'.
$(VENV)/.demo $(VENV)/.dev $(VENV)/.benchmark: $(VENV)/.%: setup.cfg | $(BIN)/pip
	@echo "Installing sparkmm into $(VENV). PySpark is large, so the first time takes a few minutes."
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]' $(PINS)
	@touch $@
