#!/bin/sh
# Make sure that "java" (17 or later) or "native" (BLAS and ARPACK, for MLlib in the benchmark) is on this machine.
# It is installed where that needs no password. Otherwise this prints the command to run, and fails.
set -eu

has_java() {
    major=$("${JAVA_HOME:+$JAVA_HOME/bin/}java" -version 2>&1 | sed -n 's/.*version "\([0-9]*\).*/\1/p')
    [ "${major:-0}" -ge 17 ]
}

has_native() {
    [ "$(uname)" != Linux ] || for name in libopenblas libarpack; do
        PATH="$PATH:/sbin" ldconfig -p | grep -q "$name" || return 1
    done
}

what=$1
[ "$what" = java ] && name="Java 17 or later" || name="OpenBLAS and ARPACK"
"has_$what" && exit 0
if [ "$what" = java ] && [ -n "${JAVA_HOME:-}" ]; then
    echo "JAVA_HOME ($JAVA_HOME) is not Java 17 or later. Point it at one, or unset it." >&2
    exit 1
fi

if command -v apt-get >/dev/null; then
    install="apt-get install -y -qq --no-install-recommends"
    packages="libopenblas0-pthread libarpack2"
    [ "$what" = native ] || packages="openjdk-17-jre-headless || $install default-jre-headless"
    command="export DEBIAN_FRONTEND=noninteractive; apt-get update -qq && { $install $packages; }"
elif command -v dnf >/dev/null; then
    [ "$what" = java ] && command="dnf install -y java-21-openjdk-headless" || command="dnf install -y openblas arpack"
elif command -v brew >/dev/null; then
    echo "Spark needs Java 17 or later. Run: brew install --cask temurin@21" >&2
    exit 1
else
    echo "Install $name with your package manager, then try again." >&2
    exit 1
fi

if [ "$(id -u)" = 0 ]; then
    echo "Installing $name."
    sh -c "$command" >/dev/null
elif sudo -n true 2>/dev/null; then
    echo "Installing $name with sudo."
    sudo sh -c "$command" >/dev/null
else
    echo "This needs $name. Run: sudo sh -c '$command'" >&2
    exit 1
fi
"has_$what" || { echo "$name was installed, but cannot be found. Does an older one come first on PATH?" >&2; exit 1; }
