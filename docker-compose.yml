# A Spark cluster on this machine. `make cluster` builds and starts it; docs/deployment.md has the rest.

x-common: &common
  image: ${SPARKMM_IMAGE:-sparkmm}
  init: true
  volumes:
    - ${SPARKMM_DATA:-./data}:/app/data

x-health: &health
  interval: 5s
  timeout: 5s
  retries: 12
  start_period: 60s

x-after-master:
  &after-master
  depends_on:
    master:
      condition: service_healthy

services:
  master:
    <<: *common
    build:
      context: .
      dockerfile: conf/Dockerfile
      network: ${SPARKMM_BUILD_NETWORK:-default}
      args:
        - BASE=${SPARKMM_BASE:-debian:bookworm-slim}
        - USER_ID=${SPARKMM_UID:-1000}
        - GROUP_ID=${SPARKMM_GID:-1000}
        # Taken from the environment, where it has them.
        - PIP_INDEX_URL
        - PIP_EXTRA_INDEX_URL
        - PIP_TRUSTED_HOST
    command: master
    ports:
      - 127.0.0.1:${SPARKMM_UI_PORT:-8080}:8080
    healthcheck:
      <<: *health
      test: [CMD, sparkmm-container, healthy, master]

  worker:
    <<: [*common, *after-master]
    command: worker
    deploy:
      replicas: ${SPARKMM_WORKERS:-2}
    environment:
      SPARK_WORKER_CORES: ${SPARKMM_WORKER_CORES:-2}
      SPARK_WORKER_MEMORY: ${SPARKMM_WORKER_MEMORY:-2g}
    healthcheck:
      <<: *health
      test: [CMD, sparkmm-container, healthy, worker]

  notebook:
    <<: [*common, *after-master]
    command: notebook
    environment:
      JUPYTER_TOKEN: ${JUPYTER_TOKEN:-} # empty means a random one
      SPARKMM_NOTEBOOK_CORES: ${SPARKMM_NOTEBOOK_CORES:-2}
    ports:
      - 127.0.0.1:${SPARKMM_NOTEBOOK_PORT:-8888}:8888
    healthcheck:
      <<: *health
      test: [CMD, sparkmm-container, healthy, notebook]

  # For clients on this machine: SPARK_REMOTE=sc://127.0.0.1:15002. It has no password.
  connect:
    <<: [*common, *after-master]
    command: connect
    environment:
      SPARKMM_CONNECT_CORES: ${SPARKMM_CONNECT_CORES:-2}
    ports:
      - 127.0.0.1:${SPARKMM_CONNECT_PORT:-15002}:15002
    healthcheck:
      <<: *health
      test: [CMD, sparkmm-container, healthy, connect]

  # docker compose run --rm submit jobs/gram.py data/features.parquet -o data/gram.npy
  submit:
    <<: *common
    profiles: [jobs]
    entrypoint: [sparkmm-container, spark-submit]
