#!/bin/bash
# The image's entry point: master, worker, notebook, healthy ROLE, or any other command.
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

case ${1:-} in
master)
    SPARK_DAEMON_JAVA_OPTS=$daemon exec spark-class org.apache.spark.deploy.master.Master --host master
    ;;
worker)
    SPARK_DAEMON_JAVA_OPTS=$daemon exec spark-class org.apache.spark.deploy.worker.Worker spark://master:7077
    ;;
notebook)
    # A notebook's session lasts for hours. It takes only some of the cores, and gives back those it is not using.
    settings=(
        "spark.cores.max=${SPARKMM_NOTEBOOK_CORES:-2}"
        "spark.default.parallelism=${SPARKMM_NOTEBOOK_CORES:-2}"
        spark.dynamicAllocation.enabled=true
        spark.dynamicAllocation.shuffleTracking.enabled=true
        "spark.dynamicAllocation.initialExecutors=${SPARKMM_NOTEBOOK_CORES:-2}"
        spark.dynamicAllocation.executorIdleTimeout=60s
        spark.dynamicAllocation.cachedExecutorIdleTimeout=10min
        spark.dynamicAllocation.shuffleTracking.timeout=10min
    )
    export PYSPARK_SUBMIT_ARGS="${settings[*]/#/--conf } pyspark-shell"
    shift
    [ $# = 0 ] || exec "$@"
    [ -n "${JUPYTER_TOKEN:-}" ] || unset JUPYTER_TOKEN
    [ -e data/tour.ipynb ] || cp examples/tour.ipynb data/
    exec jupyter lab --ip 0.0.0.0 --port 8888 --no-browser --ServerApp.root_dir /app/data
    ;;
healthy)
    case $2 in
    master) page 8080 /json/ | grep -q '"status" : "ALIVE"' ;;
    worker) page 8081 /json/ | grep -q '"masterurl" : "spark:' ;; # set once it has registered
    notebook) page 8888 /api | grep -q '"version"' ;;
    *) exit 2 ;;
    esac
    ;;
*)
    exec "$@"
    ;;
esac
