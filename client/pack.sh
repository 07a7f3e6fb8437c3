#!/usr/bin/env bash
# Builds the client package of each language into FOLDER. One whose tool is missing is left out.
set -euo pipefail
version=${1:?usage: pack.sh VERSION FOLDER}
mkdir -p "$2"
out=$(cd "$2" && pwd)
cd "$(dirname "$0")"
# Copies are built, so that the source stays clean.
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp -R python node ruby php go "$work"
cd "$work"

has() { # a command that works if the tool is there
  "$@" >/dev/null 2>&1 || { echo "A client package was left out: it needs ${*:1:$#-1}." >&2; false; }
}

if has python3 -m pip --version; then
  python3 -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir "$out" ./python
fi
if has npm --version; then
  (cd node && npm install --silent --no-audit --no-fund --ignore-scripts &&
    npm pack --silent --pack-destination "$out" >/dev/null)
fi
if has gem --version; then
  gem build --silent -C ruby redis_counter.gemspec --output "$out/redis_counter-$version.gem"
fi
tar -cf "$out/redis-counter-php-$version.tar" --owner=0 --group=0 php
tar -czf "$out/redis-counter-go-$version.tar.gz" --owner=0 --group=0 --transform 's|^go|rediscounter|' go
