#!/bin/sh
# Make the Debian image named $1 without a registry, from this machine's own package mirror. Run it as root.
# The image trusts the certificate authorities that were added to this machine, as a private mirror may need.
set -eu

docker image inspect "$1" >/dev/null 2>&1 && exit 0
export DEBIAN_FRONTEND=noninteractive
apt-get update -qq
command -v debootstrap >/dev/null || apt-get install -y -qq --no-install-recommends debootstrap >/dev/null
# shellcheck disable=SC2016
mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1)}
[ -n "$mirror" ] || { echo "Set DEBIAN_MIRROR to the address of a Debian mirror." >&2; exit 1; }

root=$(mktemp -d)
trap 'rm -rf --one-file-system "$root"' EXIT
chmod 755 "$root"
debootstrap --variant=minbase --include=ca-certificates bookworm "$root" "$mirror" >/dev/null
cp -rL /usr/local/share/ca-certificates "$root/usr/local/share/"
chroot "$root" sh -c 'update-ca-certificates && apt-get clean' >/dev/null
tar -C "$root" -c . | docker import --change 'CMD ["bash"]' - "$1"
