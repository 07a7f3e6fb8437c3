#!/usr/bin/env bash
# Builds the first release from the git history into target/released, for the upgrade test.
set -euo pipefail
cd "$(dirname "$0")/../.."
release=dc1d549
home=target/released

if [ ! -d $home/target ]; then
  git cat-file -e "$release^{commit}" 2>/dev/null ||
    { echo "Commit $release is not here: the upgrade test needs a full git clone." >&2; exit 1; }
  mkdir -p $home/partial/debug
  git archive $release | tar -xm -C $home
  # Most dependencies are the same as today's, and need not be built again.
  cp -a target/debug/{.fingerprint,build,deps} $home/partial/debug
  rm -rf $home/partial/debug/.fingerprint/counter-*
  mv $home/partial $home/target
fi
cp -p tests/release/load.rs $home/client/examples
cd $home
CARGO_TARGET_DIR=target cargo build --quiet --locked --workspace --lib --bin counter-syncer --example load
