#!/bin/bash
# The image's entry point: master, worker, notebook, connect, healthy ROLE, or any other command.
set -eu

# Spark would look up the container's name, which Compose may spell with underscores that a Spark URL cannot have.
SPARK_LOCAL_HOSTNAME=$(hostname -i | cut -d' ' -f1)
export SPARK_LOCAL_HOSTNAME
daemon="-Dspark.ui.reverseProxy=true -Dspark.master.rest.enabled=false -Dspark.worker.cleanup.enabled=true"
# The master and the workers only keep accounts, so Java's optimising compiler would cost more than it saves.
daemon+=" -XX:TieredStopAtLevel=1 -XX:+UseSerialGC"

# In the shell itself: this runs every few seconds, and starting Python for it would slow the jobs.
page() {
    exec 3<>"/dev/tcp/127.0.0.1/$1"
    printf 'GET %s HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n' "$2" >&3
    cat <&3
}

# Flags for a session that lasts for hours. It takes at most $1 cores, starts with $2, and gives back those it is not using.
lasting() {
    local settings=(
        "spark.cores.max=$1"
        "spark.default.parallelism=$1"
        spark.dynamicAllocation.enabled=true
        spark.dynamicAllocation.shuffleTracking.enabled=true
        "spark.dynamicAllocation.initialExecutors=$2"
        spark.dynamicAllocation.executorIdleTimeout=60s
        spark.dynamicAllocation.cachedExecutorIdleTimeout=10min
        spark.dynamicAllocation.shuffleTracking.timeout=10min
    )
    echo "${settings[*]/#/--conf }"
}

case ${1:-} in
master)
    SPARK_DAEMON_JAVA_OPTS=$daemon exec spark-class org.apache.spark.deploy.master.Master --host master
    ;;
worker)
    SPARK_DAEMON_JAVA_OPTS=$daemon exec spark-class org.apache.spark.deploy.worker.Worker spark://master:7077
    ;;
notebook)
    PYSPARK_SUBMIT_ARGS="$(lasting "${SPARKMM_NOTEBOOK_CORES:-2}" "${SPARKMM_NOTEBOOK_CORES:-2}") pyspark-shell"
    export PYSPARK_SUBMIT_ARGS
    shift
    [ $# = 0 ] || exec "$@"
    [ -n "${JUPYTER_TOKEN:-}" ] || unset JUPYTER_TOKEN
    [ -e data/tour.ipynb ] || cp examples/tour.ipynb data/
    exec jupyter lab --ip 0.0.0.0 --port 8888 --no-browser --ServerApp.root_dir /app/data
    ;;
connect)
    # shellcheck disable=SC2046
    exec spark-submit $(lasting "${SPARKMM_CONNECT_CORES:-2}" 0) --name "Spark Connect" \
        --conf spark.connect.grpc.binding.address=0.0.0.0 --conf spark.connect.progress.reportInterval=500ms \
        --class org.apache.spark.sql.connect.service.SparkConnectServer spark-internal
    ;;
healthy)
    case $2 in
    master) page 8080 /json/ | grep -q '"status" : "ALIVE"' ;;
    worker) page 8081 /json/ | grep -q '"masterurl" : "spark:' ;; # set once it has registered
    notebook) page 8888 /api | grep -q '"version"' ;;
    connect) exec 3<>/dev/tcp/127.0.0.1/15002 ;;
    *) exit 2 ;;
    esac
    ;;
*)
    exec "$@"
    ;;
esac
