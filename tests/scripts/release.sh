#!/usr/bin/env bash
# Builds each release from the git history into target/released/VERSION, for the upgrade tests.
set -euo pipefail
cd "$(dirname "$0")/../.."
build=$PWD/target/released/build

release() { # version, commit
  local home=target/released/$1
  [ -e "$home/bin" ] && return
  git cat-file -e "$2^{commit}" 2>/dev/null ||
    { echo "Commit $2 is not here: the upgrade tests need a full git clone." >&2; exit 1; }
  mkdir -p "$home/partial"
  git archive "$2" | tar -xm -C "$home"
  cp tests/release/load.rs "$home/client/examples"
  if [ ! -d "$build" ]; then
    # Most dependencies are the same as today's, and need not be built again.
    mkdir -p "$build/debug"
    cp -a target/debug/{.fingerprint,build,deps} "$build/debug"
  fi
  rm -rf "$build"/debug/.fingerprint/counter-*
  (cd "$home" && CARGO_TARGET_DIR=$build CARGO_INCREMENTAL=0 \
    cargo build --quiet --locked --workspace --lib --bin counter-syncer --example load)
  cp "$build"/debug/{libcounter.so,counter-syncer,examples/load} "$home/partial"
  mv "$home/partial" "$home/bin"
}

release 0.1.0 dc1d549
release 0.2.0 dd79f26
rm -rf "$build"
