PREFIX ?= /usr/local
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
DIST := redis-counter-$(VERSION)-linux-$(shell uname -m)
# The recipes find what Cargo has built by this path.
export CARGO_TARGET_DIR := $(CURDIR)/target
RELEASE := target/release
IT := cargo test --locked --workspace --test it --
# Tests that do not depend on which Redis runs them.
ONCE := config:: limits::after_a_million properties:: shipping:: simulation:: tables::

.PHONY: help deps servers build demo up down test lint simulate fuzz chaos guards bench install dist

help: ## List these targets
	@sed -n 's/^\([a-z]*\):.*## \(.*\)/  make \1\t\2/p' Makefile | expand -t 18

deps: ## Install the missing system packages, and the tests' tools
	@tests/scripts/deps.sh test

build: ## Build libcounter.so and counter-syncer into target/release
	@tests/scripts/deps.sh build
	cargo build --locked --release --workspace

servers:
	@tests/scripts/deps.sh run

demo: servers build ## Count under load, kill the syncer, and compare the sums
	@$(RELEASE)/demo

up: servers build ## Start a private Redis, MariaDB and syncer to play with
	@$(RELEASE)/stack up

down: ## Stop them, and delete their data
	@if [ -x $(RELEASE)/stack ]; then $(RELEASE)/stack down; fi

test: deps ## Run every test, on Redis 7.0, Redis 8.2 and Valkey 8.1
	cargo build --locked --workspace
	cargo test --locked --workspace --doc
	$(IT) --skip shipping::
	COUNTER_TEST_REDIS=$(CURDIR)/target/tools/redis-8.2 $(IT) $(ONCE:%=--skip %)
	COUNTER_TEST_REDIS=$(CURDIR)/target/tools/valkey-8.1 $(IT) $(ONCE:%=--skip %)
	$(IT) shipping::
	FAULTS=10 target/debug/chaos
	target/debug/demo

lint: ## Check formatting, types and lints
	@tests/scripts/deps.sh build
	cargo fmt --all --check
	cargo check --locked --workspace --all-targets
	cargo check --locked -p counter-client --no-default-features
	cargo clippy --locked --workspace --all-targets -- -D warnings

simulate: ## Run the simulation at length (SEED, SCHEDULES)
	SCHEDULES=$(or $(SCHEDULES),200000) cargo test --locked --release --workspace --test it simulation:: -- --nocapture

fuzz: servers build ## Fuzz the command parser and the decoder (SEED, FUZZ_RUNS)
	FUZZ_RUNS=$(or $(FUZZ_RUNS),500000) cargo test --locked --release --workspace --test it fuzzed_

chaos: servers build ## Inject faults into a cluster under load (SEED, FAULTS)
	@$(RELEASE)/chaos

guards: deps ## Remove each safeguard in turn, and see its tests fail (GUARD)
	cargo run --locked --bin guards -- $(GUARD)

bench: servers build ## Measure beside the alternatives (PART)
	@cargo bench --locked --quiet --workspace --bench bench -- $(PART)

# `make build && sudo make install` works although root has no Cargo.
install: $(if $(shell command -v cargo),build) ## Install under PREFIX (and DESTDIR)
	install -D -m 755 $(RELEASE)/counter-syncer "$(DESTDIR)$(PREFIX)/bin/counter-syncer"
	install -D -m 755 $(RELEASE)/libcounter.so "$(DESTDIR)$(PREFIX)/lib/redis/modules/libcounter.so"
	install -d "$(DESTDIR)$(PREFIX)/lib/systemd/system" "$(DESTDIR)$(PREFIX)/share/doc/redis-counter"
	sed 's|/usr/local|$(PREFIX)|' syncer/counter-syncer.service > "$(DESTDIR)$(PREFIX)/lib/systemd/system/counter-syncer.service"
	cp -R README.md LICENSE docs "$(DESTDIR)$(PREFIX)/share/doc/redis-counter"

dist: build ## Pack an archive for /usr/local into target/dist
	rm -rf target/dist
	$(MAKE) --no-print-directory install PREFIX=/usr/local DESTDIR=target/dist/root
	tar -czf target/dist/$(DIST).tar.gz --owner=0 --group=0 -C target/dist/root/usr --transform 's|^local|$(DIST)|' local
	rm -rf target/dist/root
	cd target/dist && sha256sum $(DIST).tar.gz > $(DIST).tar.gz.sha256
