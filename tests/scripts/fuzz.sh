#!/usr/bin/env bash
# Runs the named fuzz targets, or all, for FUZZ_SECONDS each. What they learn stays in
# target/fuzz/corpus for the next run, and an input that fails is saved in target/fuzz/findings.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=$PWD/target/fuzz
PATH=$PATH:$PWD/target/tools/bin
command -v cargo-fuzz >/dev/null || cargo install --locked --root target/tools cargo-fuzz

# Sanitizers need a nightly compiler, and would find little: the parsers have no unsafe code.
cargo fuzz build --fuzz-dir tests/fuzz --sanitizer none --features libfuzzer --codegen-units 16 --target-dir "$work"
programs=$work/$(rustc --print host-tuple)/release
targets=${*:-$(cargo fuzz list --fuzz-dir tests/fuzz)}
for target in $targets; do
  export FUZZ_CORPUS=$work/corpus/$target
  mkdir -p "$FUZZ_CORPUS" "$work/findings"
  "$programs/$target" "$FUZZ_CORPUS" -max_total_time="${FUZZ_SECONDS:-600}" -timeout=20 \
    -artifact_prefix="$work/findings/$target-" -print_final_stats=1
done
