PYTHON ?= python3
VENV ?= .venv
EXTRA ?= dev
BIN := $(VENV)/bin
CONNECT_TESTS := tests/connect tests/behaviour tests/io/test_named_tables.py tests/storage/test_only_through_spark.py \
	tests/storage/test_settings.py
RUN_COMPOSE := conf/docker/compose.sh
# Packages are installed uncompiled, so without their cached bytecode every new process would take seconds to start.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo cluster cluster-down test test-connect test-cluster test-endurance test-install lint benchmark java

demo: $(VENV)/.demo java
	@$(BIN)/python -m examples.demo

cluster:
	$(RUN_COMPOSE) start-cluster
	@$(RUN_COMPOSE) run --rm -T submit examples/demo.py data
	@echo; echo "Spark's pages: http://$$($(RUN_COMPOSE) port master 8080)"
	@echo "JupyterLab:    http://$$($(RUN_COMPOSE) port notebook 8888)/lab/tree/tour.ipynb?$$( \
		$(RUN_COMPOSE) exec -T notebook jupyter server list | grep -o 'token=[^ ]*')"
	@echo "Spark Connect: sc://$$($(RUN_COMPOSE) port connect 15002)"
	@echo "Stop it with:  make cluster-down"

cluster-down:
	$(RUN_COMPOSE) down --volumes

test: $(VENV)/.$(EXTRA) java
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

# One process, as each would start a server with two executors.
test-connect: $(VENV)/.dev java
	$(BIN)/python -m pytest --engine connect $(CONNECT_TESTS) $(ARGS)

test-cluster: $(VENV)/.dev
	$(BIN)/python -m pytest tests/deployment/test_cluster.py $(ARGS)

test-endurance: $(VENV)/.dev
	$(BIN)/python -m pytest tests/deployment/test_endurance.py $(ARGS)

test-install: $(VENV)/.dev java
	$(BIN)/python -m pytest tests/deployment/test_install.py $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmark: $(VENV)/.benchmark java
	@conf/require.sh native
	@$(BIN)/python -m benchmarks $(ARGS)

java:
	@conf/require.sh java

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 10) and "sparkmm needs Python 3.10 or later: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

# One stamp for each of the extras in setup.cfg. PINS narrows the versions, as in PINS='pyspark==3.5.*'.
# Python compiles each module at its first import, which is far less work than compiling them all.
$(VENV)/.demo $(VENV)/.test $(VENV)/.dev $(VENV)/.benchmark: $(VENV)/.%: setup.cfg | $(BIN)/pip
	@echo "Installing sparkmm into $(VENV). PySpark is large, so the first time takes a few minutes."
	DIST_EXTRA_CONFIG="$(CURDIR)/conf/wheels.cfg" \
		$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable '.[$*]' $(PINS)
	@touch $@
