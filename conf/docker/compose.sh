#!/bin/sh
# Docker Compose, under whichever name it has here, with the containers' user set to match yours.
# "compose.sh start-cluster" builds the image, starts the services and waits until they are healthy.
set -eu
cd "$(dirname "$0")/../.."

if [ -z "${COMPOSE:-}" ]; then
    if docker compose version >/dev/null 2>&1; then
        COMPOSE="docker compose"
    elif command -v docker-compose >/dev/null; then
        COMPOSE=docker-compose
    else
        echo "This needs Docker, with 'docker compose' or docker-compose 1.28 or later." >&2
        exit 1
    fi
fi
if [ "$(id -u)" != 0 ]; then # the containers never run as root
    export SPARKMM_UID="${SPARKMM_UID:-$(id -u)}" SPARKMM_GID="${SPARKMM_GID:-$(id -g)}"
fi
case ${SPARKMM_DATA:-.} in
/* | .*) ;;
*) export SPARKMM_DATA="./$SPARKMM_DATA" ;; # Compose would take a bare name for a volume's
esac
case ${1:-} in
build | start-cluster) # docs/deployment.md says why this storage driver gets the classic builder
    [ "$(docker info --format '{{.Driver}}')" != fuse-overlayfs ] || export DOCKER_BUILDKIT="${DOCKER_BUILDKIT:-0}"
    ;;
esac
[ "${1:-}" = start-cluster ] || exec $COMPOSE "$@"

mkdir -p "${SPARKMM_DATA:-data}"
[ "$(id -u)" != 0 ] || chown "${SPARKMM_UID:-1000}:${SPARKMM_GID:-1000}" "${SPARKMM_DATA:-data}"
$COMPOSE build master
$COMPOSE up -d
for _ in $(seq 300); do
    # shellcheck disable=SC2046
    states=$(docker inspect --format '{{if .State.Health}}{{.State.Health.Status}}{{end}}' $($COMPOSE ps -a -q))
    case $states in
    *unhealthy*) break ;;
    *starting*) sleep 2 ;;
    *) exit 0 ;;
    esac
done
$COMPOSE logs --tail 30 >&2
echo "The cluster did not become healthy. Its last lines are above." >&2
exit 1
