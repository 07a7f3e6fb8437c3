#!/usr/bin/env bash
# Builds the client packages, and installs them into FOLDER as their users would. The programs of
# tests/languages are put beside them, so that none can find the source.
set -euo pipefail
folder=${1:?usage: install-clients.sh FOLDER}
cd "$(dirname "$0")/../.."
. tests/scripts/fetch.sh
languages=$PWD/target/languages
make --silent clients CLIENTS_TO="$folder/dist"
cp -R tests/languages/* "$folder"
cd "$folder"

pip_into python --no-deps dist/*.whl
npm_into node "$PWD"/dist/*.tgz
gem install --silent --local --ignore-dependencies --no-document --install-dir ruby dist/*.gem
(
  cd php
  echo '{"repositories": [{"type": "artifact", "url": "../dist"}, {"packagist.org": false}]}' >composer.json
  COMPOSER_ALLOW_SUPERUSER=1 COMPOSER_HOME=$PWD/.composer composer require --quiet redis-counter/client
)
(
  cd go
  tar -xzf ../dist/redis-counter-go-*.tar.gz
  cp "$languages/go.mod" .
  "$languages/go" mod edit -require rediscounter@v0.0.0 -replace rediscounter=./rediscounter
  "$languages/go" build -o driver .
)
