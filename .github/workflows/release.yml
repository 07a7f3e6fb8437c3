name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  dist:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    # The packages need the C library that they are built with, so this is the oldest supported system.
    container: rust:1.95-bookworm
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Check that the tag names the version
        run: grep -Fx "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml
      # `make dist` leaves out each client whose tool is missing.
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      - run: apt-get update -qq && apt-get install -y -qq --no-install-recommends python3-pip ruby
      - run: make dist
      - uses: actions/upload-artifact@v4
        with:
          name: redis-counter-${{ github.ref_name }}
          path: target/dist
          if-no-files-found: error
