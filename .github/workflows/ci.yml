name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ci-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  ci:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    container:
      # The tests take servers from Debian's mirror, so they cannot run on the runner's own Ubuntu.
      image: rust:1.95-bookworm
      # The test of the image mounts file systems. An init process reaps the children of killed servers.
      options: --privileged --init
    env:
      # The checkout belongs to the runner's user, and the container's root must read its history.
      GIT_CONFIG_COUNT: 1
      GIT_CONFIG_KEY_0: safe.directory
      GIT_CONFIG_VALUE_0: "*"
    steps:
      - uses: actions/checkout@v5
        with:
          # The upgrade tests build the earlier releases from the history.
          fetch-depth: 0
          persist-credentials: false
      # Debian 12 has only Node.js 18, and no micromamba. .ci/run installs everything else.
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      - uses: mamba-org/setup-micromamba@v2
        with:
          micromamba-binary-path: /usr/local/bin/micromamba
          init-shell: none
          generate-run-shell: false
      - run: .ci/run
