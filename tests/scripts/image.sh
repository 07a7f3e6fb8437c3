#!/usr/bin/env bash
# Builds the Dockerfile with buildah, into the storage that the environment names, from the .deb in
# target/dist. No registry is asked: the base image is made here, from Debian's packages.
set -euo pipefail
cd "$(dirname "$0")/../.."
base=target/tools/debian-base.tar
if [ ! -e $base ]; then
  mmdebstrap --quiet --variant=minbase --format=tar --setup-hook='copy-in /etc/apt/apt.conf.d /etc/apt' \
    bookworm $base.partial /etc/apt/sources.list.d/debian.sources
  mv $base.partial $base
fi
container=$(buildah from scratch)
buildah add --quiet "$container" $base /
buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
buildah commit --quiet --rm --disable-compression "$container" docker.io/library/debian:bookworm-slim
buildah build --quiet --pull-never --format docker --build-context package=target/dist --tag redis-counter .
