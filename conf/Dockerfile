# One image for the master, the workers, submitted jobs, the Connect server and JupyterLab.
# With some storage drivers every step, even an ENV, compares all the files so far. So the steps are few, and all that
# can come before the dependencies does.
ARG BASE=debian:bookworm-slim
FROM ${BASE}

RUN export DEBIAN_FRONTEND=noninteractive && apt-get update -qq && mkdir -p /usr/share/man/man1 \
    && apt-get install -y -qq --no-install-recommends -o Dpkg::Options::=--force-unsafe-io \
        ca-certificates default-jre-headless procps python3 python3-venv \
    && rm -rf /var/lib/apt/lists/*

# A volume keeps heavy temporary files off the layered file system: Spark's, and pip's under the classic builder.
RUN install -d -m 1777 /scratch
VOLUME /scratch

ARG PIP_INDEX_URL PIP_EXTRA_INDEX_URL PIP_TRUSTED_HOST PIP_CERT=/etc/ssl/certs/ca-certificates.crt \
    PIP="env TMPDIR=/scratch /opt/venv/bin/pip install --use-pep517 --quiet --no-cache-dir --disable-pip-version-check"
ENV PATH=/opt/venv/bin:$PATH \
    LANG=C.UTF-8 \
    PYTHONPATH=/app \
    PYSPARK_PYTHON=/opt/venv/bin/python \
    SPARK_HOME=/opt/spark \
    SPARK_CONF_DIR=/app/conf \
    SPARK_LOCAL_DIRS=/scratch \
    SPARK_WORKER_DIR=/scratch/work \
    SPARK_DAEMON_MEMORY=512m
WORKDIR /app
ENTRYPOINT ["sparkmm-container"]

# The dependencies come first, on a package with no code, so that a change to sparkmm does not fetch them again.
# Their tests, examples and debugger are seldom imported, and are not compiled.
# Spark's Python workers look for PySpark in pyspark.zip, and each would spend seconds compiling it. So that name
# leads to the installed copy, which is compiled.
COPY setup.cfg pyproject.toml LICENSE conf/wheels.cfg /source/
RUN python3 -m venv /opt/venv && mkdir /source/sparkmm && touch /source/README.md \
    && echo '__version__ = "0"' > /source/sparkmm/__init__.py \
    && DIST_EXTRA_CONFIG=/source/wheels.cfg $PIP --no-compile '/source[notebook,delta]' \
    && /opt/venv/bin/python -m compileall -qq -j 0 -x '/(tests|examples|debugpy)/' /opt/venv/lib \
    && /opt/venv/bin/jupyter labextension disable @jupyterlab/apputils-extension:announcements \
    && rm -r /source \
    && ln -s /opt/venv/lib/python3*/site-packages/pyspark /opt/spark \
    && mkdir /opt/worker-path && ln -s /opt/spark /opt/worker-path/pyspark \
    && ln -sf /opt/worker-path /opt/spark/python/lib/pyspark.zip

# The same ids as the host's user, so that both can write the data folder.
ARG USER_ID=1000 GROUP_ID=1000
COPY . /source
RUN $PIP --no-deps --force-reinstall /source \
    && cp -r /source/jobs /source/examples /app \
    && mkdir conf && cp /source/conf/log4j2.properties conf \
    && cat /source/conf/spark-defaults.conf /source/conf/docker/cluster.conf > conf/spark-defaults.conf \
    && install /source/conf/docker/start.sh /usr/local/bin/sparkmm-container \
    && rm -r /source \
    && groupadd --non-unique --gid "$GROUP_ID" spark \
    && useradd --non-unique --uid "$USER_ID" --gid "$GROUP_ID" --no-log-init --create-home --shell /bin/bash spark \
    && install -d -o spark -g spark /app/data \
    && chmod -R a+rX /app
USER spark
