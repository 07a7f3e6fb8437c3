#!/usr/bin/env bash
# Runs each language's linter on its client and on its test programs, and its type checker on the client.
set -euo pipefail
cd "$(dirname "$0")/../.."
. tests/scripts/fetch.sh
languages=$PWD/target/languages
tools=$PWD/target/tools

python() {
  [ -d "$tools/python" ] || pip_into "$tools/python" ruff==0.17.8 mypy==2.5.0 django-stubs==5.2.9 redis==8.2.1
  local files=(--no-cache --config client/python/pyproject.toml client/python tests/languages/python)
  "$tools/python/bin/ruff" check --quiet "${files[@]}"
  "$tools/python/bin/ruff" format --quiet --check "${files[@]}"
  PYTHONPATH=$tools/python python3 -m mypy --cache-dir "$tools/mypy" \
    --config-file client/python/pyproject.toml client/python/src
}

# The other tools leave files beside the source, so they work on copies.
node() {
  rm -rf "$tools"/node/{src,tests}
  mkdir -p "$tools/node"
  cp -R client/node/* "$tools/node"
  cp -R tests/languages/node "$tools/node/tests"
  (cd "$tools/node" && npm install --silent --no-audit --no-fund --ignore-scripts &&
    npm run --silent lint && npm run --silent check)
}

go() {
  diff <("$languages/golang/bin/gofmt" -d client/go tests/languages/go) /dev/null
  rm -rf "$tools/go"
  cp -R tests/languages/go "$tools/go"
  cp "$languages/go.mod" "$tools/go"
  "$languages/go" -C "$tools/go" mod edit -require rediscounter@v0.0.0 -replace "rediscounter=$PWD/client/go"
  "$languages/go" -C "$tools/go" vet . rediscounter
}

ruby() {
  rubocop --cache false --format quiet --config client/ruby/.rubocop.yml client/ruby tests/languages/ruby
  # The tests also check each call against these signatures as it runs.
  command ruby -e 'load Gem.bin_path("rbs", "rbs")' -- -I client/ruby/sig validate --silent
}

php() {
  phpcs -q --standard=PSR12 --exclude=PSR1.Files.SideEffects client/php/src tests/languages/php
  # An unoptimised build takes a third of the time, and is fast enough for a few files.
  [ -x "$tools/bin/mago" ] || CARGO_TARGET_DIR=$tools/mago CARGO_PROFILE_DEV_DEBUG=false \
    cargo install --quiet --debug --locked --root "$tools" mago@1.29.0
  "$tools/bin/mago" --workspace client/php --php-version 8.1 analyze --minimum-fail-level warning src
}

shell() {
  git ls-files -z '*.sh' syncer/debian/p{ostinst,rerm} | xargs -0 shellcheck --external-sources --severity warning
}

[ $# -gt 0 ] || set -- python node go ruby php shell
for language in "$@"; do
  echo "Linting $language"
  $language
done
